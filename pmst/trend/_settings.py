"""scikit-learn's protocol for an estimator's settings, without scikit-learn."""

from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(eq=False)
class Settings:
    """Base of a dataclass whose fields are its settings, for `clone` and `GridSearchCV`."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings. If `deep`, add those of nested estimators, as ``trend__k``."""
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, value in list(found.items()):
            if deep and hasattr(value, "get_params") and not isinstance(value, type):
                found.update({f"{name}__{key}": v for key, v in value.get_params().items()})
        return found

    def set_params(self, **settings: Any) -> Self:
        """Change settings, by the names that `get_params` gives."""
        # Outer settings first, since they may replace a nested estimator.
        for key in sorted(settings, key=lambda key: "__" in key):
            if key not in (known := self.get_params()):
                raise ValueError(f"{type(self).__name__} has no setting {key!r}. Use {[*known]}.")
            name, _, inner = key.partition("__")
            if inner:
                getattr(self, name).set_params(**{inner: settings[key]})
            else:
                setattr(self, name, settings[key])
        return self
