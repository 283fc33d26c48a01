from ssmjax.cli import main

main()
