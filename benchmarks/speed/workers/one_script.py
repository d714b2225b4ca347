"""A user's script that fits and forecasts the wage panel. It prints where the wall time goes."""

import json
import sys
import time

CLOCK = {"": time.perf_counter()}


def done(stage: str) -> None:
    CLOCK[stage] = time.perf_counter()


def main(kind: str) -> None:
    import bayesjax as bj

    build = bj.PanelModel.auto if kind == "auto" else bj.PanelModel
    done("imports")
    wages = bj.datasets.load("wagepan")
    done("reading")
    model = build(wages, "lwage", "nr", "year")
    done("the model")
    fit = model.fit(progress=False)
    done("the fit")
    fit.forecast().to_frame()
    done("the forecast")


def time_parts_of_the_fit() -> dict[str, float]:
    """Seconds in some of our private functions, once the fit has run."""
    from jax import stages

    from bayesjax.compiling import compiler, program_files
    from bayesjax.mcmc import runner
    from bayesjax.results.sampled import SampledFit

    seconds: dict[str, float] = {}

    def watch(owner: object, name: str, stage: str) -> None:
        function = getattr(owner, name)

        def timed(*arguments: object) -> object:
            began, result = time.perf_counter(), function(*arguments)
            seconds[stage] = seconds.get(stage, 0) + time.perf_counter() - began
            return result

        setattr(owner, name, timed)

    watch(compiler, "_program", "- making or loading the program, in all")
    watch(stages.Lowered, "compile", "- compiling")
    watch(program_files, "store", "- storing the program")
    watch(program_files, "load", "- loading the program")
    watch(runner, "_advance", "- sampling")
    watch(SampledFit, "_report_problems", "- diagnostics")
    return seconds


if __name__ == "__main__":
    parts = {}
    if "parts" in sys.argv:
        import bayesjax

        parts = bayesjax.PanelModel and time_parts_of_the_fit()
    main(sys.argv[1])
    times = list(CLOCK.values())
    stages = zip(list(CLOCK)[1:], times, times[1:], strict=False)
    print(json.dumps({name: end - start for name, start, end in stages} | parts))
