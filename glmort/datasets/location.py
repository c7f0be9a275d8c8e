"""Where the example data are."""

from pathlib import Path

SIMULATED = "These data are simulated: they describe no real lives."
# A wheel carries the files beside this module; a checkout keeps them in data/.
_INSTALLED = Path(__file__).with_name("files")
FOLDER = _INSTALLED if _INSTALLED.is_dir() else _INSTALLED.parents[2] / "data"
