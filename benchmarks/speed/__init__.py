"""How fast the engine is: beside other libraries, and on each of its own paths."""
