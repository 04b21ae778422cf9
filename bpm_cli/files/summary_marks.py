"""The marks by which a row says that it is no observation: a word such as Total, or the lack of a proper label."""

import re
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Flags
from bpm_cli.files.cells import Text
from bpm_cli.files.dates import is_date
from bpm_cli.files.numerals import is_number

_SUMS_AND_MEANS = re.compile(
    r"\b(sub)?total(s|e|es|en|t|i)?\b|\b\w*(gesamt|summe|ergebnis|totaal)\w*"
    r"|\b(sums?|suma|summa|somme|somma|soma|som|all|alle|overall|ensemble|i alt|yhteensä|razem|ogółem|celkem|spolu"
    r"|összesen|toplam|ukupno|jumlah|tổng|итого?|всего|сумма|всього|разом|σύνολο|المجموع"
    r"|means?|averages?|avg|mittel(wert)?|durchschnitt|moyenne|m[eé]di[ao]|promedio|gemiddelde?|medel(värde)?"
    r"|genn?omsnitt?|gennemsnit|gjennomsnitt|keskiarvo|średnia|průměr|átlag|ortalama|среднее)\b"
    r"|[合总總小][计計]|[汇集][总計]|平均|[합총소]계|평균",
    re.IGNORECASE,
)
_OTHER_STATISTICS = re.compile(
    r"(median|count|n|min(imum)?|max(imum)?|var(iance)?|s\.?[de]|sem|std|(std?\.?|standard) ?(dev|err)\w*)[.:]?",
    re.IGNORECASE,
)
_SAMPLED_LEVELS = 20
"""Enough to tell a column of dates from one of labels."""
_MOST_ALONE = 0.25
"""The share of a column's rows whose label may occur once, if such a label is to stand out."""


@dataclass(frozen=True)
class Marks:
    """Each field has a flag for every row."""

    named: Flags
    """A label has a word for a sum or a mean, or is the name of another statistic."""
    titled: Flags
    """That label stands where the other rows have their first label, date or number."""
    other_statistic: Flags
    """It is the name of another statistic."""
    unlabelled: Flags
    """A column that labels the other rows is empty here, or has no date or number where they have one."""
    lone: Flags
    """A label occurs in this row alone, in a column where labels repeat."""
    unique: Flags
    """A label occurs in this row alone, in any column."""

    @classmethod
    def of(cls, columns: list[Text]) -> "Marks":
        """From the columns that label the rows, with their missing values marked."""
        named, titled, other, unlabelled, lone, unique = np.zeros((6, len(columns[0].codes)), dtype=bool)
        for text in columns:
            is_other = _rows_of(text, [bool(_OTHER_STATISTICS.fullmatch(level)) for level in text.levels])
            has_word = _rows_of(text, [bool(_SUMS_AND_MEANS.search(level.replace("_", " "))) for level in text.levels])
            other |= is_other
            named |= is_other | has_word
            if text is columns[0] and (text.codes >= 0).mean() > 0.5:
                titled |= named
            unlabelled |= _unlabelled(text)
            once = np.bincount(text.codes + 1)[text.codes + 1] == 1
            unique |= once
            if once.mean() <= _MOST_ALONE:
                lone |= once
        return cls(named, titled | (named & unlabelled), other, unlabelled, lone, unique)

    @property
    def any(self) -> Flags:
        return self.named | self.unlabelled | self.lone


def _rows_of(text: Text, levels: list[bool]) -> Flags:
    return text.spread(levels) == 1


def _unlabelled(text: Text) -> Flags:
    sample = text.levels[:: len(text.levels) // _SAMPLED_LEVELS + 1]
    lacking = text.codes < 0
    for is_value in (is_number, is_date):
        if 2 * sum(map(is_value, sample)) >= len(sample) > 0:
            lacking = ~_rows_of(text, [is_value(level) for level in text.levels])
            break
    return lacking & (lacking.mean() < 0.5)
