"""The argument `rename`, whose keys are paths of the model's arrays or of links."""

from collections.abc import Collection, Mapping

Rules = dict[str, str | None]


class Renaming:
    def __init__(self, rename: Mapping[str, str | None] | None) -> None:
        rename = {} if rename is None else rename
        if not isinstance(rename, Mapping) or not all(
            isinstance(old, str) and isinstance(new, str | None)
            for old, new in rename.items()
        ):
            raise ValueError(
                f"`rename` is {rename!r}, but must map strings to strings or None. "
                "Pass old and new paths, as in {'encoder/layers/0': 'trunk/first'}."
            )
        self.rules: Rules = {
            old.strip("/"): new and new.strip("/") for old, new in rename.items()
        }
        self.unused = set(self.rules)

    def forward(self, label: str) -> str | None:
        """Its new label, or None if it is dropped."""
        old = longest_prefix(label, self.rules)
        if old is None:
            return label
        self.unused.discard(old)
        new = self.rules[old]
        return None if new is None else _joined(new, label[len(old) :])

    def backward(self, label: str) -> str:
        olds = {new: old for old, new in self.rules.items() if new is not None}
        new = longest_prefix(label, olds)
        return label if new is None else _joined(olds[new], label[len(new) :])


def longest_prefix(label: str, prefixes: Collection[str]) -> str | None:
    found = [x for x in prefixes if not x or f"{label}/".startswith(f"{x}/")]
    return max(found, key=len, default=None)


def _joined(prefix: str, rest: str) -> str:
    return f"{prefix}/{rest.lstrip('/')}".strip("/")
