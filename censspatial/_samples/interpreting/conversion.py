"""Converting results and limits to one unit."""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from censspatial._messages import name_rows
from censspatial._samples.assembling.assembly import AssembledTable
from censspatial._samples.cells.columns import map_cells
from censspatial._samples.cells.units import conversion_factor, parse_unit
from censspatial._samples.censored import Censored
from censspatial._samples.interpreting.filtering import mixed_analyte_warnings
from censspatial._samples.interpreting.response import ParsedResults
from censspatial._samples.messages import MOST_CHOICES, quote_some, shell_option
from censspatial._samples.options import AmbiguityError
from truncell._support import Array


def convert_units(
    table: AssembledTable, results: ParsedResults, units: NDArray[np.object_]
) -> tuple[Censored, str | None, NDArray[np.bool_]]:
    """Return the response in one unit, that unit, and which rows have its basis and are to be kept.

    ``units`` holds each row's. The target is ``to_units``, or else the commonest.
    """
    cells, options, log = table.cells, table.options, table.log
    response, wanted = results.response, options.to_units
    needs_unit = (response.kind != "missing") & ~results.is_from_limit_value
    counts = Counter(units[needs_unit & (units != "")].tolist())
    is_kept = np.ones(len(response), dtype=bool)
    if not counts:
        if wanted:
            raise ValueError(
                "--to-units (to_units=) needs the results' units. Name their column with --units "
                "(units=)."
            )
        return response, None, is_kept

    is_mixed = len(set(map(parse_unit, counts))) > 1
    mixture = f"The units are not constant ({quote_some(list(counts))})"
    if is_mixed and (warnings := mixed_analyte_warnings(cells)):
        raise ValueError(f"{mixture}. {warnings[0]}")
    if (lacks_unit := needs_unit & (units == "")).any():
        rows = name_rows(cells.index[lacks_unit])
        if is_mixed:
            raise ValueError(f"{mixture}, and there is none in {rows}. Fill them in.")
        log.notes.append(f"No unit is stated in {rows}, so that of the others was taken.")
        units = np.where(lacks_unit, next(iter(counts)), units)
    if not is_mixed and not wanted:
        return response, list(counts)[-1], is_kept

    target = wanted or counts.most_common(1)[0][0]
    if excluded := _units_of_other_basis(counts, wanted):
        is_kept = ~np.isin(units, excluded)
        for row, unit in zip(cells.index[~is_kept], units[~is_kept], strict=True):
            log.left_out[row] = f"is in {unit}"
        log.notes.append(
            f"Left out as not {target}: {(~is_kept).sum():,} rows in {quote_some(excluded)}."
        )
    factors = {}
    for unit in (unit for unit in counts if unit not in excluded):
        factors[unit] = conversion_factor(parse_unit(unit).measure, parse_unit(target).measure)
        if factors[unit] is None:
            raise ValueError(
                f"The unit {unit!r}, in {name_rows(cells.index[units == unit])}, cannot be "
                f"converted to {target!r}. Convert those rows yourself, or leave out their matrix "
                "or unit with --where COL!=VALUE."
            )
    if changed := [f"{counts[unit]:,} in {unit}" for unit in factors if factors[unit] != 1]:
        message = f"Converted to {target}, values and limits alike: {', '.join(changed)}."
        if options.analyte or options.units or wanted:
            log.notes.append(message)
        else:
            log.warnings.append(
                f"The units are not constant. {message} If they mark different analytes, keep one "
                "with --where."
            )
    scale = np.where(needs_unit, map_cells(pd.Series(units), lambda u: factors.get(u, 1.0)), 1.0)
    lower, upper = _rounded_product(response.lower, scale), _rounded_product(response.upper, scale)
    return Censored(lower, upper, rows=response.rows), target, is_kept


def _units_of_other_basis(counts: Counter[str], wanted: str | None) -> list[str]:
    """Return the counted units whose basis is not that of ``wanted``; ask if a mixture needs one.

    Such rows are not converted: results "as N" and "as NO3" are often the same samples twice.
    """
    basis = {unit: parse_unit(unit).basis for unit in counts}
    bases = set(basis.values())
    if wanted and (wanted_basis := parse_unit(wanted).basis):
        if wanted_basis not in bases:
            raise ValueError(
                f"No result is in a unit like {wanted!r}. They are in {quote_some(list(counts))}."
            )
        return [unit for unit in counts if basis[unit] != wanted_basis]
    if len(bases - {""} if wanted else bases) > 1:
        choice = next(unit for unit, _ in counts.most_common() if basis[unit])
        listing = ", ".join(f"{n:,} in {unit}" for unit, n in counts.most_common(MOST_CHOICES))
        raise AmbiguityError(
            f"The units count different things ({listing}), perhaps for the same samples. Keep one "
            f"kind, with its non-detects, by {shell_option('to-units', choice)} (to_units=).",
            to_units=choice,
        )
    return []


def _rounded_product(numbers: Array, scale: Array) -> Array:
    """Return ``numbers * scale``, to 13 digits where scaled: 0.00364 mg is then exactly 3.64 ug."""
    product, is_scaled = numbers * scale, scale != 1
    distinct, position = np.unique(product[is_scaled], return_inverse=True)
    product[is_scaled] = np.array([float(f"{number:.13g}") for number in distinct])[position]
    return product
