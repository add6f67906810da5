"""From a raw table to contexts and targets, with a note on every column and every line."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from pbco_dist.core.choices import is_sequence, literal
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.knob_keys import MOST_LABELS
from pbco_dist.features.column import Column
from pbco_dist.features.encoder import Encoder
from pbco_dist.features.watch import in_blocks
from pbco_dist.readers import kinds, non_data
from pbco_dist.readers.cells import Cells
from pbco_dist.readers.evidence import Evidence
from pbco_dist.readers.outliers import survey
from pbco_dist.readers.raw import MOST_FEATURES, MOST_VALUES, RawTable, Request, find, find_all, too_many_features

_CHUNK_VALUES = 1 << 16  # what stays in the cache
_MOST_LISTED, _USUAL_ROWS = 5, 5


@dataclass(frozen=True)
class Dataset:
    arrays: tuple[Floats, Floats]  # contexts and targets
    encoder: Encoder
    context_norm: float
    digest: str
    notes: tuple[str, ...]
    wild_target: str = ""  # a warning that holds unless the user sets the action range
    # For a log: the columns that are neither target nor feature. One of labels has their codes, and them in `labels`.
    beside: tuple[Floats, ...] = ()
    labels: tuple[list[Any], ...] = ()
    lumped: dict[str, np.ndarray] = field(default_factory=dict)  # see `kinds.Used`
    times: np.ndarray | None = None
    groups: np.ndarray | None = None


def prepare(
    table: RawTable, request: Request, beside: Sequence[int] = (), time: int | None = None, group: int | None = None
) -> Dataset:
    """The last three are for a log. Its rows that have an action, the first of `beside`, may lack the target."""
    goal = find(table.names, request.target, "target")
    dropped = find_all(table.names, request.drop)
    labelled = {find(table.names, name, "categories") for name in request.categories}
    table, target, warning = _data_rows(table, goal, beside[:1])
    columns = {index: Cells(table, index, index in beside) for index in table.columns.keys() - {goal} - dropped}
    evidence = Evidence(
        [target, *(cells for index, cells in columns.items() if index not in labelled)], request, table.separator
    )
    targets, reading, doubt = _amounts(
        target, evidence, "is not a number like the others, as adversary.target must be."
    )
    notes, warnings, parts = [*table.notes, *_account(table)], [warning, doubt], []
    wild_target, absent, aside = _wild(target, targets), table.absent, _aside(table)
    others: list[Floats] = []
    labels: list[list[Any]] = []
    lumped: dict[str, np.ndarray] = {}
    times = None if time is None else kinds.ranks(columns[time], evidence)
    groups = None if group is None else columns[group].codes
    for index, cells in ((index, columns[index]) for index in beside):
        if index in labelled or _holds_choices(cells):
            others, labels = [*others, cells.codes.astype(float)], [*labels, cells.distinct.to_pylist()]
            continue
        labels.append([])
        amounts, how, doubt = _amounts(cells, evidence, "is not a number.")
        others, warnings = [*others, amounts], [*warnings, doubt]
        notes += [f"Read {how}."] * bool(how)
    for index, name in enumerate(table.names):
        if index in dropped:
            notes.append(f"Dropped {name!r}: named in adversary.drop.")
        elif index in (time, group):
            notes.append(
                f"Used {name!r} for the {'order' if index == time else 'groups'} of the rounds, and not as context."
            )
        elif index in aside:
            notes += [f"Dropped column {index + 1}, {name!r}: notes beside the table."] * bool(
                columns[index].is_present.any()
            )
        elif index != goal and index not in beside:
            used = kinds.category(columns[index]) if index in labelled else kinds.classify(columns[index], evidence)
            notes.append(f"{'Used' if used.parts else 'Dropped'} {name!r}: {used.remark}.")
            warnings.append(used.warning)
            parts += used.parts
            lumped |= {name: used.lumped} if beside and used.lumped is not None else {}
    del table, target, columns, evidence  # their text is as large as the file
    pa.default_memory_pool().release_unused()
    contexts, encoder = _standardise(parts, len(targets), bool(beside), absent)
    notes.append(f"Playing {len(targets):,} rows, d = {contexts.shape[1]} with the constant; target {reading}.")
    digest = hashlib.sha256(repr(contexts.shape).encode())
    for array in (contexts, targets):
        digest.update(array.data)
    norm = float(np.sqrt(np.einsum("ij,ij->i", contexts, contexts).max()))
    notes += [f"Warning: {text}" for text in warnings if text]
    short = digest.hexdigest()[:16]
    return Dataset(
        (contexts, targets),
        encoder,
        norm,
        short,
        tuple(notes),
        wild_target,
        tuple(others),
        tuple(labels),
        lumped,
        times,
        groups,
    )


def _holds_choices(cells: Cells) -> bool:
    """Truth values, words or lists, also beside a few numbers. A word that is rare among numbers is a slip."""
    if not cells.is_text or not cells.is_present.any():
        return pa.types.is_boolean(cells.column.type)
    if not cells.as_numbers.values or len(cells.distinct) > MOST_LABELS:
        return not cells.as_numbers.values
    texts = [(text or "").strip() for text in cells.distinct.to_pylist()]
    is_word = np.array([text.lower() in ("none", "null") for text in texts])
    is_word[cells.codes[min(map(cells.strangers, cells.as_numbers.values.values()), key=len)]] = True
    is_usual = np.bincount(cells.codes) >= min(_USUAL_ROWS, len(cells) / 10)
    return any(is_sequence(literal(text)) for text in texts) or bool(is_word.any() and is_usual[is_word].all())


def _aside(table: RawTable) -> list[int]:
    """Notes beside the table: from an empty column with no name on, those that have no name or are mostly empty."""
    empty = {index: own.null_count / len(table.lines) for index, own in table.columns.items()}
    gap = min((index for index in empty if index and empty[index] == 1 and not table.names[index]), default=np.inf)
    return [index for index in empty if index >= gap and (empty[index] > 0.5 or not table.names[index])]


def _amounts(cells: Cells, evidence: Evidence, complaint: str) -> tuple[Floats, str, str]:
    """A column that must hold numbers: its values, with NaN for an empty cell, how they were read, and a warning."""
    if not cells.is_present.any():
        return np.full(len(cells), np.nan), "", ""
    if not cells.complete(cells.as_numbers):
        rows = min(map(cells.strangers, cells.as_numbers.values.values()), key=len, default=[0])
        raise cells.refuse(int(rows[0]), complaint)
    values, row = np.array(cells.as_numbers.values[mark := evidence.mark(cells)]), int(cells.is_present.argmax())
    warning = kinds.check_amounts(cells, values, "Correct it, or empty the cell.")
    how = f"{cells.name!r}, a number{kinds.describe_reading(mark, cells.as_numbers.unit)}"
    how += f" from {np.nanmin(values):.10g} to {np.nanmax(values):.10g}"
    is_as_written = not cells.is_text or (mark == "point" and cells.is_plain)
    return values, how if is_as_written else f"{how} ({cells.cell(row)!r} is {values[row]:.10g})", warning


def _data_rows(table: RawTable, goal: int, action: Sequence[int]) -> tuple[RawTable, Cells, str]:
    name = table.names[goal]
    if pa.types.is_nested(table.columns[goal].type):
        raise InputError(f"adversary.target: {name!r} holds lists or records, and should hold one number a row.")
    table = non_data.without_headings(table, goal)
    if not len(table.lines):
        raise InputError("adversary.path: the table has a header and no rows.")
    target = Cells(table, goal, is_amount=True)
    if not target.is_present.all():
        is_round = target.is_present
        for cells in (Cells(table, index, True) for index in action):
            numbers = (own == own for own in cells.as_numbers.values.values())
            is_round = np.any([is_round, cells.is_present & _holds_choices(cells), *numbers], axis=0)
        table = table.without(np.flatnonzero(~is_round), f"no {name!r}")
        target = Cells(table, goal, is_amount=True)
    if np.count_nonzero(target.is_present) < 2:
        raise InputError(f"adversary.target: {name!r} has fewer than two values.")
    readings = target.as_numbers.values.values()
    with np.errstate(all="ignore"):
        # Under the right decimal mark, the most totals add up.
        found = [non_data.without_totals(table, goal, values) for values in readings or [np.full(len(target), np.nan)]]
    data, warning = min(found, key=lambda own: len(own[0].lines))
    return data, target if data is table else Cells(data, goal, is_amount=True), warning


def _wild(cells: Cells, targets: Floats) -> str:
    """A warning of wild targets."""
    found = survey(targets)
    if found.low == found.high:
        raise InputError(f"adversary.target: {cells.name!r} is the same in every row.")
    if not len(wild := np.flatnonzero((targets < found.usual[0]) | (targets > found.usual[1]))):
        return ""
    return (
        f"Warning: {cells.place(int(wild[0]))} is one of {len(wild):,} target(s) far from the rest, which stretch the "
        f"action range. Correct that, or set adversary.action_range=[{found.usual[0]:.6g},{found.usual[1]:.6g}]."
    )


def _account(table: RawTable) -> list[str]:
    """Says what became of every line."""
    notes, unit, skipped = [], table.unit, sum(map(len, table.skipped.values()))
    for reason, lines in table.skipped.items():
        listed = ", ".join(map(str, sorted(lines)[:_MOST_LISTED])) + ", …" * (len(lines) > _MOST_LISTED)
        notes += [f"Skipped {len(lines):,} {unit}(s), {reason}: {listed}."] * bool(lines)
    counts = {"of data": len(table.lines), "header": int(bool(table.separator)), "skipped": skipped}
    total = table.line_count or len(table.lines) + skipped
    counts["within quoted cells" if table.separator else "empty"] = total - sum(counts.values())
    return [
        *notes,
        f"Read {total:,} {unit}s: {', '.join(f'{count:,} {what}' for what, count in counts.items() if count)}.",
    ]


def _standardise(
    parts: list[tuple[Column, np.ndarray]], rows: int, may_be_bare: bool, absent: str
) -> tuple[Floats, Encoder]:
    width = sum(column.width for column, _ in parts)
    if not parts and may_be_bare:
        return np.ones((rows, 1)), Encoder([], [], [])
    if not parts:
        raise InputError("adversary.path: no column beside the target can serve as a feature.")
    if width > MOST_FEATURES or width * rows > MOST_VALUES:
        raise too_many_features(width)
    contexts, step = np.empty((rows, 1 + width)), max(_CHUNK_VALUES // width, 1024)
    chunks, block = [slice(start, start + step) for start in range(0, rows, step)], np.ones((1 + width, step))
    for chunk in chunks:
        own, first = block[:, : len(contexts[chunk])], 1
        for column, values in parts:
            column.write_features(values[chunk], own[first : (first := first + column.width)])
        contexts[chunk] = own.T
    means, scales = _moments(contexts[:, 1:], chunks)
    scales[scales <= 1e-13 * np.abs(means)] = 1.0
    for chunk in chunks:
        contexts[chunk] -= np.append(0.0, means)
        contexts[chunk] /= np.append(1.0, scales)
    encoder = Encoder([column for column, _ in parts], means.tolist(), scales.tolist(), absent)
    encoder.watch.see_table(np.column_stack([values[in_blocks(rows)].astype(float) for _, values in parts]), True)
    return contexts, encoder


def _moments(features: Floats, chunks: list[slice]) -> tuple[Floats, Floats]:
    """NumPy's mean and standard deviation to the last bit, which a cell's hash covers, without its copy of them."""
    means, squares = features.mean(axis=0), np.zeros(features.shape[1])
    if features.shape[1] == 1:
        return means, features.std(axis=0)
    for chunk in chunks:
        own = np.square(features[chunk] - means)
        own[0] += squares
        squares = own.sum(axis=0)
    return means, np.sqrt(squares / len(features))
