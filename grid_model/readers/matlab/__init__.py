"""Work out the variables of a MATLAB case file, without running it.

Assignments of numbers, matrices and arithmetic are applied. Anything else makes what it assigns
`Unknown`, which is an error only if the case comes to depend on it.
"""

from grid_model.readers.matlab.script import evaluate_script
from grid_model.readers.matlab.values import Unknown

__all__ = ["Unknown", "evaluate_script"]
