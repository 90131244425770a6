"""Draws the pictures of the README and the manual. The report's needs Chromium and Playwright."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import jaxuq as uq

FOLDER = Path(__file__).with_name("pictures")


def save(name: str, *plots: partial) -> None:
    figure = Figure((4.6 * len(plots), 3.6), layout="constrained")
    for plot, ax in zip(plots, np.atleast_1d(figure.subplots(1, len(plots))), strict=True):
        plot(ax=ax)
    figure.savefig(
        FOLDER / f"{name}.png", dpi=100, bbox_inches="tight", metadata={"Software": None}
    )


def solve(goal: uq.goals.Goal, problem: uq.problems.Problem) -> uq.Result:
    return uq.run(goal, problem.function, problem.inputs, budget=60, progress=False)


def photograph(result: uq.Result) -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        page = Path(folder, "report.html")
        result.report(page, title="Wing lift", outputs=["lift"])
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 860, "height": 500})
        tab.goto(page.as_uri())
        tab.screenshot(path=FOLDER / "report.png")


def hot_spot() -> uq.Result:
    """The example of fields.md."""
    laws = {
        "power": uq.lognormal(mean=1.0, cov=0.1),
        "place": uq.normal(0.5, 0.05),
        "width": uq.uniform(0.2, 0.3),
    }
    along, across = np.linspace(0, 1, 40), np.linspace(-0.4, 0.4, 30)

    def temperature(x: np.ndarray) -> np.ndarray:
        power, place, width = x
        return power * np.exp(-((along[:, None] - place) ** 2 + across**2) / width**2)

    problem = uq.problems.Problem("hot spot", temperature, uq.Inputs(laws), {})
    return solve(uq.goals.FieldMoments(mesh=[along, across]), problem)


def main() -> None:
    uq.enable_x64()
    field = hot_spot()
    save("fields", partial(field.plot, "std"), partial(field.plot, "leading"))

    failure = solve(uq.goals.FailureProbability(), uq.problems.four_branch())
    save("failure", partial(failure.plot), partial(failure.plot, "convergence"))

    inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
    wave = uq.problems.Problem("wave", lambda x: np.sin(2 * x[0]) + x[0] * x[1], inputs, {})
    moments = solve(uq.goals.Moments(), wave)
    through = partial(moments.model.plot_slice, "a", at={"b": 0.5})
    save("plots", partial(moments.plot, quantity="variance"), through)
    photograph(moments)

    problem = uq.problems.sdof_free_vibration()
    save("density", partial(solve(uq.goals.Density(), problem).plot, positions=problem.positions))
    problem = uq.problems.youn_choi()
    save("design", partial(solve(uq.goals.RobustDesign(**problem.settings), problem).plot))


if __name__ == "__main__":
    main()
