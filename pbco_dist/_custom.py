"""A user's own class, named by `_target_` in a config file."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import ConfigDict

from pbco_dist._errors import InputError, describe
from pbco_dist._spec import Spec


class Custom(Spec):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    methods: ClassVar[tuple[str, ...]] = ()

    label: str
    target: type
    options: dict[str, Any]
    source: str  # a digest of the class's file: edited code must not reuse old results

    @classmethod
    def of(cls, target: type, label: str, options: Mapping[str, Any], prefix: str = "") -> Self:
        missing = [method for method in cls.methods if not callable(_attributes(target).get(method))]
        if missing:
            raise InputError(f"{prefix}_target_: {target.__name__} lacks the method {missing[0]}().")
        file = getattr(sys.modules.get(target.__module__), "__file__", None)
        source = hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16] if file else ""
        ours = {key: value for key, value in options.items() if key in cls.model_fields and key == "noise"}
        theirs = {key: value for key, value in options.items() if key not in ours}
        return cls.parse({"label": label, "target": target, "options": theirs, "source": source, **ours}, prefix)

    def create(self, *arguments: Any) -> Any:
        try:
            inspect.signature(self.target).bind(*arguments, **self.options)
        except TypeError as error:
            raise InputError(f"{self.target.__name__} does not take its config: {describe(error)}") from None
        return self.target(*arguments, **self.options)

    def config(self) -> dict[str, Any]:
        ours = self.model_dump(exclude={"label", "target", "options"})
        target = f"{self.target.__module__}.{self.target.__qualname__}"
        return {**self.options, **ours, "name": self.label, "_target_": target}

    def identity(self) -> dict[str, Any]:
        return self.config()


def _attributes(target: type) -> dict[str, Any]:
    """A class's attributes without those of its metaclass, which makes every class callable."""
    return {name: value for base in reversed(target.__mro__) for name, value in vars(base).items()}


def loose_modules(folders: list[Path]) -> list[Any]:
    """Imported modules that lie in `folders` and are not installed, so workers must be sent their code."""
    kept_out = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
    kept_out.append(Path(__file__).resolve().parent)
    found = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(file, str) or not file.endswith(".py") or name != module.__name__:
            continue
        path = Path(file).resolve()
        inside = any(path.is_relative_to(folder) for folder in folders) and path.is_file()
        installed = "site-packages" in path.parts or any(path.is_relative_to(root) for root in kept_out)
        if inside and not installed and name != "__main__":
            found.append(module)
    return found
