"""``inspect``, and the reading with which ``fit`` begins."""

import json
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from censspatial._cli import explained
from censspatial._cli.arguments import (
    Given,
    analytes,
    perhaps_unlocated,
)
from censspatial._messages import DataWarning
from censspatial._samples.reader import read_samples
from censspatial._samples.samples import Samples


class Run:
    """What is known of each analyte so far. Among several, one that fails spares the others."""

    def __init__(self, given: Given):
        self.given, self.options = given, analytes(given)
        self.several = len(self.options) > 1
        self.errors: dict[str, str] = {}
        self.objects: dict[str, dict[str, Any]] = {}

    def say(self, text: object) -> None:
        if not self.given["json"]:
            print(text, end="\n\n", flush=True)

    def each(self, names: Iterable[str], step: Callable[[str], Any]) -> dict[str, Any]:
        found = {}
        for name in names:
            try:
                found[name] = step(name)
            except ValueError as error:
                self.errors[name] = explained(error)
        return found

    def read(self, covariates: list[str]) -> dict[str, Samples]:
        def one(name: str) -> Samples:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)  # The notes repeat them.
                options = {"covariates": covariates, **self.options[name]}
                samples = perhaps_unlocated(read_samples, self.given, options)
            self.say(samples.summary())
            left_out = {str(row): reason for row, reason in samples.left_out.items()}
            self.objects[name] = {**samples.counts, "notes": samples.notes, "left_out": left_out}
            self.objects[name]["units"] = samples.units
            return samples

        return self.each(self.options, one)

    def finish(self) -> None:
        if self.given["json"] and self.several:
            kept = {name: found for name, found in self.objects.items() if name not in self.errors}
            print(json.dumps({"analytes": kept, "errors": self.errors}, indent=1))
        elif self.given["json"] and not self.errors:
            print(json.dumps(*self.objects.values(), indent=1))
        if self.errors:
            named = [f"{name}: {text}" for name, text in self.errors.items()]
            raise ValueError("\n".join(named if self.several else self.errors.values()))


def run_inspect(given: Given) -> None:
    run = Run(given)
    run.read([])
    run.finish()
