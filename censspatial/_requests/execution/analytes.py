"""Working through a request's analytes, so that one that fails spares the others."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from censspatial._messages import DataWarning
from censspatial._requests.commands import FitRequest, InspectRequest
from censspatial._requests.execution.reading import analyte_arguments, read_with_optional_coords
from censspatial._requests.output import Output, error_message
from censspatial._samples.reader import read_samples
from censspatial._samples.samples import Samples

T = TypeVar("T")


class AnalyteBatch:
    """A request's analytes: by name, their reader ``arguments``, ``errors`` and ``json`` so far."""

    def __init__(self, request: InspectRequest | FitRequest, output: Output):
        self._request, self._output = request, output
        self.arguments = analyte_arguments(request.reading)
        self.has_several = len(self.arguments) > 1
        self.errors: dict[str, str] = {}
        self.json: dict[str, dict[str, Any]] = {}

    def show(self, paragraph: object) -> None:
        """Show a paragraph, unless the request asks for JSON alone."""
        if not self._request.json:
            self._output.text(f"{paragraph}\n")

    def map(self, step: Callable[[str, Any], T], inputs: Mapping[str, Any]) -> dict[str, T]:
        """Return ``step(analyte, input)`` by analyte, for the analytes where it succeeds."""
        outputs = {}
        for analyte, value in inputs.items():
            try:
                outputs[analyte] = step(analyte, value)
            except ValueError as error:  # `finish` raises it, once the others are done.
                self.errors[analyte] = error_message(error)
        return outputs

    def read(self, covariates: list[str], covariance: str = "space") -> dict[str, Samples]:
        """Return the samples of each analyte that can be read, and show what was understood."""

        def read_one(analyte: str, arguments: dict[str, Any]) -> Samples:
            file, arguments = self._request.reading.file, arguments | {"covariates": covariates}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)  # The notes repeat them.
                samples = read_with_optional_coords(read_samples, file, arguments, covariance)
            self.show(samples.summary())
            left_out = {str(row): reason for row, reason in samples.left_out.items()}
            details = {"notes": samples.notes, "left_out": left_out, "units": samples.units}
            self.json[analyte] = {**samples.counts, **details}
            return samples

        return self.map(read_one, self.arguments)

    def finish(self) -> None:
        """Show the JSON object if it was asked for; then raise if any analyte failed."""
        if self._request.json and self.has_several:
            kept = {name: entry for name, entry in self.json.items() if name not in self.errors}
            self._output.json({"analytes": kept, "errors": self.errors})
        elif self._request.json and not self.errors:
            self._output.json(*self.json.values())
        if self.errors:
            named = [f"{name}: {text}" for name, text in self.errors.items()]
            raise ValueError("\n".join(named if self.has_several else self.errors.values()))
