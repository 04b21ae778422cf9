"""The terms that a formula may call, by name."""

from bpm_cli.terms.base import Term
from bpm_cli.terms.groups import GroupEffects

BAR = "|"
"""The name of a plain `(terms | group)`."""

TERMS: dict[str, type[Term]] = {
    BAR: GroupEffects,
}
