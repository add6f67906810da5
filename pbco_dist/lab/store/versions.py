"""Which cells ran a class or table as it was before an edit, or an earlier revision of our own code.

They stay, and are marked.
"""

import json
from collections.abc import Iterable
from typing import Any

Current = dict[str, list[str]]  # for each class or table, the versions that the last sweep with it had
_OURS = "[revision of "  # begins the name of a version that is a number, of which the highest is current


def versions_in(record: dict[str, Any]) -> dict[str, str]:
    config = record["config"]
    found = {
        keys["_target_"]: keys["source"] for keys in config.values() if isinstance(keys, dict) and "_target_" in keys
    }
    if "data" in record["derived"] and config["adversary"].get("path"):
        table = [config["adversary"].get(key) for key in ("path", "target", "drop", "categories")]
        found[json.dumps(table)] = record["derived"]["data"]
    revisions, (learner, _, problem) = record.get("revisions", {}), record["labels"]["cell"].rpartition(" | ")
    found[f"{_OURS}{problem}]"] = str(revisions.get("adversary", 1))
    found[f"{_OURS}{record['problem']} {learner}]"] = str(
        revisions.get("learner", 1) + record.get("tuning", {}).get("revision", 1)
    )
    return found


def current_of(records: Iterable[dict[str, Any]]) -> Current:
    current: Current = {}
    for record in records:
        for name, version in versions_in(record).items():
            if not name.startswith(_OURS):
                current[name] = sorted({*current.get(name, ()), version})
    return current


def superseded(cells: dict[str, dict[str, str]], current: Current) -> set[str]:
    """`cells` has each one's versions, in the order of their writing, which decides where `current` is silent."""
    latest: dict[str, str] = {}
    for own in cells.values():
        for name, version in own.items():
            latest[name] = max(latest.get(name, version), version, key=int) if name.startswith(_OURS) else version

    def is_current(name: str, version: str) -> bool:
        return version in current[name] if name in current and not name.startswith(_OURS) else version == latest[name]

    return {cell for cell, own in cells.items() if not all(is_current(*pair) for pair in own.items())}
