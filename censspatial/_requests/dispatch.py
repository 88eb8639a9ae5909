"""The one function that carries out any request."""

from collections.abc import Sequence

from censspatial._requests import commands
from censspatial._requests.output import Output


def carry_out(request: commands.AnyRequest, output: Output, words: Sequence[str]) -> bool:
    """Execute a request, and return False if it fitted a model that did not converge.

    ``words`` are the command line that stands for the request, without the program's name. A fit
    quotes them in its report. A mistake in the data or options raises `ValueError` or `OSError`.
    Each request imports only the code that it needs, which keeps a short command short.
    """
    match request:
        case commands.FitRequest():
            from censspatial._requests.execution.fitting import FitJob

            return FitJob(request, output, words).run()
        case commands.DemoRequest():
            from censspatial._requests.execution.examples import run_demo

            return run_demo(request, output)
        case commands.DioxinRequest():
            from censspatial._requests.execution.examples import run_dioxin

            run_dioxin(request, output)
        case commands.InspectRequest():
            from censspatial._requests.execution.inspection import run_inspect

            run_inspect(request, output)
        case commands.PredictRequest():
            from censspatial._requests.execution.prediction import run_predict

            run_predict(request, output)
        case _:
            from censspatial._requests.execution.questions import run_question

            run_question(request, output)
    return True
