"""The pictures behind the `plot` methods, registered by the names that `display.draw` is given.

- `axes.py`: what all pictures share. matplotlib is optional, and is imported at the first picture.
- `models.py`: a surrogate's slices, leave-one-out errors and limit state.
- `answers.py`: pictures that need only an answer, such as Sobol indices or a failure curve.
- `designs.py`: a design among its limit states.
- `fields.py`: a field's maps, on a grid or a flat mesh.
- `posteriors.py`: a calibration's corner plot, and its fit to the observations.
- `results.py`: which of these a study's result offers, and the convergence plot.
"""

from jaxuq.display import register
from jaxuq.plot import answers, fields, models, results

register(
    density=answers.draw_density,
    distribution=answers.draw_distribution,
    failure_curve=answers.draw_failure_curve,
    front=answers.draw_front,
    leave_one_out=models.draw_leave_one_out,
    map=fields.draw_map,
    membership=answers.draw_membership,
    result=results.draw,
    shapley=answers.draw_shapley,
    slice=models.draw_slice,
    sobol=answers.draw_sobol,
)
