"""The loop: fit, estimate, stop or propose, simulate."""
