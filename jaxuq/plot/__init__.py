"""The pictures behind the `plot` methods. Importing this package needs matplotlib."""

from jaxuq.checks import import_extra

import_extra("matplotlib", "plot")
