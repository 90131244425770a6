"""A simulator for workers to import, whose exceptions do not survive pickling."""

import threading


class Diverged(Exception):
    def __init__(self, step, residual):
        super().__init__(f"step {step} has the residual {residual}")


class Locked(Exception):
    def __init__(self):
        super().__init__("no licence")
        self.lock = threading.Lock()


class Unprintable(Exception):
    def __str__(self):
        return self.never_set


ERRORS = [Diverged(3, 0.5), Locked(), Unprintable(), SystemExit(2)]


def raises_awkwardly(x):
    """Each error once in each process."""
    if ERRORS:
        raise ERRORS.pop(0)
    return x[0]
