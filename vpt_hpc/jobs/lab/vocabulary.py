"""What the headings of a file stand for in a model."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from ...errors import InputError, unknown_name
from ...models.observables import OF_ANY_MODEL
from . import units

_PLAIN = {
    "real": ("{}_real", "{}_re", "real_{}", "re_{}"),
    "imag": ("{}_imag", "{}_im", "imag_{}", "im_{}"),
    "weight": ("{}_weight", "weight_{}"),
    "sigma": ("{}_sigma", "sigma_{}", "{}_std"),
}
_WORDS = {
    "real": ("real", "re"),
    "imag": ("imag", "im", "imaginary"),
    "abs": (
        "abs",
        "mag",
        "magnitude",
        "amp",
        "amplitude",
        "modulus",
        "lin_mag",
        "log_mag",
        "logmag",
    ),
    "phase": ("phase", "arg", "angle", "ang"),
}
FOR_ALL = "weight", "sigma"


def _loosely(heading: str) -> str:
    folded = unicodedata.normalize("NFKC", heading).casefold().replace("\u200b", "")
    return re.sub(r"[\s_.()\-']+", "_", folded).strip("_")


class _Spellings:
    def __init__(self, names: Mapping[str, str]) -> None:
        self._exact, self._loose = names, dict[str, set[str]]()
        for spelling, name in names.items():
            self._loose.setdefault(_loosely(spelling), set()).add(name)

    def __call__(self, heading: str) -> list[str]:
        """The exact match, or else all that differ only in case, spaces and punctuation."""
        if heading in self._exact:
            return [self._exact[heading]]
        return sorted(self._loose.get(_loosely(heading), ()))


class Vocabulary:
    """The names that a column can have. `columns` maps some to a heading that differs from it.

    Observables that are `complex` also have a magnitude and a phase. The parameters that are
    `missing` from the job are expected in the file, as are observables that `are_listed` there.
    """

    def __init__(
        self,
        parameters: Sequence[str],
        observables: Sequence[str],
        columns: Mapping[str, str],
        complex: Sequence[str] = (),
        missing: Sequence[str] = (),
        are_listed: bool = False,
    ) -> None:
        self.parameters, self.observables, self.complex = parameters, observables, complex
        self.columns, self.missing, self.are_listed = columns, missing, are_listed
        plain = {name: name for name in FOR_ALL if observables} | {
            spelling.format(name): f"{name}_{kind}"
            for name in observables
            for kind, spellings in _PLAIN.items()
            for spelling in spellings
        }
        plain |= {name: name for name in (*parameters, *observables)}
        each = [(name, kind, word) for name in complex for kind in _WORDS for word in _WORDS[kind]]
        wider = {f"|{name}|": f"{name}_abs" for name in complex}
        for name, kind, word in each:
            wider |= dict.fromkeys([f"{name}_{word}", f"{word}_{name}"], f"{name}_{kind}")
        self._bare_names = {
            name: _Spellings({word: f"{own}_{kind}" for own, kind, word in each if own == name})
            for name in complex
        }
        self.names = list(dict.fromkeys([*plain.values(), *wider.values()]))
        for name in columns:
            if name not in self.names:
                raise unknown_name("name in columns", name, self.names)
        renamed = {heading: name for name, heading in columns.items()}
        self._plain, self._wider = (
            _Spellings({s: name for s, name in own.items() if name not in columns} | renamed)
            for own in (plain, wider | plain)
        )

    def likeliest(self, text: str = "") -> str:
        """The observable that some text mentions, or else one that labs often measure."""
        words = set(re.split(r"[\W_]+", text))
        own = [name for name in self.observables if name not in OF_ANY_MODEL] or self.observables
        is_scattering = lambda name: bool(re.fullmatch(r"S\d\d", name))  # noqa: E731
        return max(own, key=lambda n: (n in words, is_scattering(n), n in self.complex))

    def is_known(self, heading: str) -> bool:
        each = heading, units.split(heading)[0]
        return any(by(own) for by in (self._wider, *self._bare_names.values()) for own in each)

    def is_parameter(self, heading: str) -> bool:
        found = self._plain(heading) or self._plain(units.split(heading)[0])
        return any(name in self.parameters for name in found)

    def unit(self, heading: str) -> str:
        """The brackets of Re(a) hold none."""
        is_whole = self._wider(heading) and heading not in self.columns.values()
        implied = "dB" * ("logmag" in _loosely(heading).replace("_", ""))
        return ("" if is_whole else units.split(heading)[1]) or implied

    def match(self, headings: Sequence[str], path: Path) -> dict[str, int]:
        """The column of each name. A heading that says less counts only for what is still open."""
        found: dict[str, int] = {}
        for tier in range(3):
            earlier = dict(found)
            spellings = (self._plain, self._wider)[tier] if tier < 2 else self._bare(earlier)
            for index, heading in enumerate(headings):
                names = spellings(heading)
                if tier:
                    stem, unit = units.split(heading)
                    names = names or spellings(stem)
                    if units.radians(unit):
                        names = [f"{n}_phase" if n in self.complex else n for n in names]
                    is_vague = tier == 2 or not re.search(r"[])/]", heading)
                    names = [n for n in names if self._is_open(n, earlier, is_vague, tier == 2)]
                if index in earlier.values():
                    continue
                if len(names) > 1:
                    choices = " or ".join(names)
                    raise InputError(f"{path}: {heading!r} could be {choices}. Spell it exactly.")
                if names and (first := found.setdefault(names[0], index)) != index:
                    raise InputError(
                        f"{path}: both {headings[first]!r} and {heading!r} stand for {names[0]}. "
                        f'Choose one in [data]: columns = {{ {names[0]} = "{heading}" }}.'
                    )
        for name, heading in self.columns.items():
            if name not in found:
                raise unknown_name(f"column of {path}", heading, headings)
        for name in self.complex:
            polar = {f"{name}_abs", f"{name}_phase"} - {*self.parameters, *self.observables}
            if has_parts(name, found) or not {name, f"{name}_abs"} & set(found):
                found = {key: index for key, index in found.items() if key not in polar}
        return found

    def _bare(self, found: Collection[str]) -> _Spellings:
        """Words such as Phase belong to the one complex observable, of the model or of the file."""
        present = [name for name in self.complex if {name, f"{name}_abs"} & set(found)]
        owners = present or self.complex
        return self._bare_names[owners[0]] if len(owners) == 1 else _Spellings({})

    def _is_open(self, name: str, found: Collection[str], is_vague: bool, is_bare: bool) -> bool:
        """A vague heading, such as F_dBm or Amplitude, may be anything. It counts if needed."""
        owner = name if name in self.observables else name.rpartition("_")[0]
        if name in found or has_parts(name, found):
            return False
        if name in self.parameters:
            return not is_vague or name in self.missing
        if owner not in self.observables or name.endswith(("_phase", *FOR_ALL)):
            return True
        others = set(found) - {*self.parameters, *FOR_ALL}
        is_alone = others <= {f"{owner}_{kind}" for kind in ("phase", *FOR_ALL)}
        is_vague |= name.endswith("_abs")
        return is_alone or (not is_bare and (self.are_listed or not is_vague))


def has_parts(name: str, found: Collection[str]) -> bool:
    return {f"{name}_real", f"{name}_imag"} <= set(found)
