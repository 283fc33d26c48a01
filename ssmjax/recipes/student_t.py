"""`student-t`: the kernel of `gp` in a Student-t process, with `df` held at its default."""

from dataclasses import replace
from functools import partial

from ssmjax.models.process.student import StudentTProcess
from ssmjax.recipes import gp

RECIPE = replace(gp.RECIPE, fit=partial(gp.choose, StudentTProcess))  # type: ignore[arg-type]
