"""The mean and variance of the flow through a borehole, from at most 60 runs."""

import time

import jaxuq as uq

uq.enable_x64()
problem = uq.problems.borehole()

start = time.perf_counter()
result = uq.run(uq.goals.Moments(), problem.function, problem.inputs, budget=60)
seconds = time.perf_counter() - start

print(f"{'':10}{'estimate [95 % interval]':30}{'reference':12}error")
for name, reference in problem.reference.items():
    estimate = getattr(result, name)
    print(f"{name:10}{estimate!s:30}{reference:<12.6g}{estimate.value / reference - 1:+.3%}")
print(f"{result.calls} calls in {seconds:.0f} s, compilation included: {result.reason}.")
