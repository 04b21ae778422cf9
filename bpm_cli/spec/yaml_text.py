"""YAML as people type it, to plain values and back.

PyYAML supplies the parser's events and the values are built here, so no tag can construct an object,
the limits hold before anything large exists, and the YAML 1.1 readings that surprise people (`no` as
false, `010` as eight, `1:30` as ninety, `1e-3` as text) never apply. Keys are always text.
"""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import yaml

from bpm_cli.errors import InputError

LARGEST_BYTES = 8 * 2**20
"""Room for an N for each of a million units. A larger file is no config."""
DEEPEST_NESTING = 32
"""Far beyond any config, and well within Python's limit on recursion."""
MOST_VALUES = 1_000_000
"""With aliases written out, so that a small file cannot fill the memory."""

_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]{0,99}|[1-9][0-9]{0,2}(_[0-9]{3}){1,9})")
_DECIMAL = re.compile(r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)")
_CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["", "~", "null", "Null", "NULL"]),
    **dict.fromkeys(["true", "True", "TRUE"], True),
    **dict.fromkeys(["false", "False", "FALSE"], False),
    ".inf": math.inf,
    "-.inf": -math.inf,
    ".nan": math.nan,
}
_TEXT_TAG = "tag:yaml.org,2002:str"
_LAYOUT_TAB = re.compile(r"^ *(?:- *|[\w.]+: *)?\t[ \t]*[^\s#]", re.MULTILINE)
_ODD_INDENT = re.compile(r"^ *(?:-|[\w.]+:)? *[\xa0\u2000-\u200b\u3000]", re.MULTILINE)
_QUOTED_PATH = re.compile(r'(\b(?:path|file)"?: +|(?:\A|(?<=: ))(?="[A-Za-z]:\\))"([^"\n]*)"')
_WRITTEN_ESCAPE = re.compile(r"\\(\\|/|x(?![a-f]{2})[89a-fA-F][0-9a-fA-F]|u[0-9a-fA-F]{4}|U00[0-9a-fA-F]{6})")
"""The escapes that `json.dumps` and `yaml.dump` put in a path. Neither would write the `\\xda` of `my\\xdata.csv`."""
_SURROGATES = re.compile(r"(?<!\\)((?:\\\\)*)\\u(d[89ab][0-9a-f]{2})\\u(d[c-f][0-9a-f]{2})", re.IGNORECASE)
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes prove: a byte-order mark, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_yaml(path: Path) -> dict[str, Any]:
    """The keys and values of a config file."""
    try:
        with path.open("rb") as stream:
            content = stream.read(LARGEST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"The config {path} does not exist. `bpm init KIND` writes one.") from None
    except OSError as error:
        raise InputError(f"The config {path} cannot be read: {error.strerror}.") from None
    _check_size(len(content), str(path))
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        text = _legacy_text(content, error, path)
    value = parse_yaml(text, str(path))
    if not isinstance(value, dict):
        found = "is empty" if value is None else "does not hold `key: value` lines"
        raise InputError(f"{path} {found}. A config needs `model:` and `data:`; `bpm init KIND` writes one.")
    return value


def parse_yaml(text: str, source: str) -> Any:
    """The value that `text` spells. `source` names it in messages."""
    _check_size(len(text), source)
    text = re.sub(r"\r+\n?", "\n", text.removeprefix("\ufeff"))
    if text.lstrip().startswith("{"):  # JSON may be indented with tabs.
        text = re.sub(r"(?m)^\t+", " ", text)
    for pattern, what in ((_LAYOUT_TAB, "a tab"), (_ODD_INDENT, "a non-breaking or wide space")):
        if found := pattern.search(text):
            line = text.count("\n", 0, found.start()) + 1
            raise InputError(f"{source}, line {line}: {what} is not allowed here. Use ordinary spaces.")
    text = _SURROGATES.sub(_one_character, _QUOTED_PATH.sub(_literal_path, text))
    try:
        return _Builder(text, source).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, source)) from None
    except (yaml.YAMLError, UnicodeError):
        control = re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", text)
        line = text.count("\n", 0, control.start() if control else 0) + 1
        raise InputError(f"{source}, line {line}: holds a character that is not text. Remove it.") from None


def dump_yaml(value: Any) -> str:
    """Text that `parse_yaml`, and any other YAML reader, turns back into `value`."""
    text = yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)
    return text.removesuffix("...\n") if text.endswith("\n...\n") else text


def _check_size(size: int, source: str) -> None:
    if size > LARGEST_BYTES:
        raise InputError(f"{source} is larger than a config may be ({LARGEST_BYTES >> 20} MB). Is it data?")


def _legacy_text(content: bytes, error: UnicodeDecodeError, path: Path) -> str:
    """A config in some code page, which can be read without guessing if only its comments need that."""
    for number, line in enumerate(content.splitlines(), start=1):
        if not re.split(rb"(?:^|\s)#", line)[0].isascii():
            raise InputError(f"{path}, line {number}: is not UTF-8 text. Save the file as UTF-8.") from error
    return content.decode("ascii", errors="ignore")


def _literal_path(match: re.Match[str]) -> str:
    r"""Requote "C:\new\table.csv", in which YAML would see a line end and a tab."""
    if "\\" not in _WRITTEN_ESCAPE.sub("", match[2]) and not re.match(r"[A-Za-z]:\\[^\\/]", match[2]):
        return match[0]
    return match[1] + "'" + match[2].replace("'", "''") + "'"


def _one_character(match: re.Match[str]) -> str:
    """JSON spells a rare character as two escapes, which YAML does not join."""
    return f"{match[1]}\\U{ord(bytes.fromhex(match[2] + match[3]).decode('utf-16-be')):08X}"


def _syntax_message(error: yaml.MarkedYAMLError, text: str, source: str) -> str:
    lines = text.split("\n")
    unclosed = re.search("flow|quoted|simple key", error.context or "")
    mark = error.context_mark if unclosed else error.problem_mark
    number = min(mark.line if mark else 0, len(lines) - 1)
    line = lines[number]
    advice = "Check its indentation and brackets, and put quotes round a value that holds : { [ % * or a comma."
    if "nesting" in str(error.problem):
        advice = f"Nothing may be nested more than {DEEPEST_NESTING} levels deep."
    elif "\t" in line:
        advice = "Use spaces in place of the tab."
    elif "\\" in line:
        advice = "Put a value that holds backslashes in single quotes."
    return f"{source}, line {number + 1}: not valid YAML ({error.problem}): `{line.strip()[:80]}`. {advice}"


def _plain_value(text: str) -> Any:
    """What an unquoted scalar stands for."""
    if _WHOLE.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return float(text)
    return _CONSTANTS.get(text, text)


class _Builder:
    """Builds values from the parser's events, counting them as an alias would expand."""

    def __init__(self, text: str, source: str) -> None:
        self.events: Iterator[Any] = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self.source = source
        self.anchors: dict[str, Any] = {}
        self.count = 0

    def document(self) -> Any:
        documents: list[Any] = []
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(next(self.events), 0, None)
                if value is not None and documents:
                    self.refuse(event, "a second document starts here. Remove the `---` line.")
                documents += [] if value is None else [value]
        return documents[0] if documents else None

    def refuse(self, event: Any, problem: str) -> NoReturn:
        raise InputError(f"{self.source}, line {event.start_mark.line + 1}: {problem}")

    def admit(self, event: Any, depth: int) -> None:
        self.count += 1
        if depth > DEEPEST_NESTING:
            self.refuse(event, f"nested more than {DEEPEST_NESTING} levels deep, which is the limit.")
        if self.count > MOST_VALUES:
            self.refuse(event, f"more than {MOST_VALUES:,} values (aliases expanded), which is the limit.")

    def check_tag(self, event: Any) -> None:
        if event.tag is not None and not (event.tag == _TEXT_TAG and isinstance(event, yaml.ScalarEvent)):
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            self.refuse(event, f"the tag {tag} is not allowed: a config holds only text, numbers and lists.")

    def value(self, event: Any, depth: int, bracket: str | None) -> Any:
        """The value that starts at `event`. `bracket` is the `{` or `[` that it stands in, if any."""
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                self.refuse(event, f"*{event.anchor} refers to no finished &{event.anchor} above it.")
            return self.copy(self.anchors[event.anchor], event, depth)
        self.admit(event, depth)
        self.check_tag(event)
        value: Any
        if isinstance(event, yaml.MappingStartEvent):
            value = self.mapping(depth + 1, "{" if event.flow_style else None)
        elif isinstance(event, yaml.SequenceStartEvent):
            items = self.until(yaml.SequenceEndEvent)
            value = [self.value(item, depth + 1, "[" if event.flow_style else None) for item in items]
        elif event.style or event.tag:
            value = event.value
        else:
            value = _plain_value(self.rejoined(event, bracket) if bracket else event.value)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def copy(self, value: Any, event: Any, depth: int) -> Any:
        """An alias's own copy, so that overriding one use of an anchor leaves the others alone."""
        self.admit(event, depth)
        if isinstance(value, dict):
            return {key: self.copy(item, event, depth + 1) for key, item in value.items()}
        if isinstance(value, list):
            return [self.copy(item, event, depth + 1) for item in value]
        return value

    def rejoined(self, event: Any, bracket: str) -> str:
        """Undo the split that YAML makes at the comma of `{coefficients: normal(0, 10)}`."""
        parts = [event.value]
        unclosed = event.value.count("(") - event.value.count(")")
        while unclosed > 0:
            part = next(self.events)
            if not isinstance(part, yaml.ScalarEvent) or part.style or part.tag:
                self.refuse(event, f"`{event.value[:60]}` opens a bracket. Close it, or quote the value.")
            parts += [part.value] if part.value else []
            unclosed += part.value.count("(") - part.value.count(")")
            if unclosed <= 0 and bracket == "{" and getattr(next(self.events), "value", None) != "":
                self.refuse(event, f"`{event.value[:60]}` is cut at a comma. Put quotes round the value.")
        return ", ".join(parts)

    def mapping(self, depth: int, bracket: str | None) -> dict[str, Any]:
        values: dict[str, Any] = {}
        lines: dict[str, int] = {}
        inherited: dict[str, Any] = {}
        for key in self.until(yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent):
                self.refuse(key, "a key must be a word. Put quotes round it.")
            self.check_tag(key)
            if key.value in lines:
                self.refuse(key, f"the key '{key.value}' repeats line {lines[key.value]}. Keep one of them.")
            lines[key.value] = key.start_mark.line + 1 if key.start_mark else 0
            value = self.value(next(self.events), depth, bracket)
            if key.value != "<<" or key.style:
                values[key.value] = value
                continue
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    self.refuse(key, "`<<` takes keys and values to merge, such as `<<: *defaults`.")
                inherited = parent | inherited
        return inherited | values


class _Dumper(yaml.SafeDumper):
    """Writes no aliases, keeps lists of scalars on a line, and quotes text that would read as a number."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def text(self, text: str) -> yaml.Node:
        style = None if isinstance(_plain_value(text), str) else "'"
        if not text.isprintable():
            style = '"'
        return self.represent_scalar(_TEXT_TAG, text, style)

    def items(self, items: Any) -> yaml.Node:
        flat = all(isinstance(item, int | float) or str(item).isidentifier() for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(list, _Dumper.items)
_Dumper.add_representer(tuple, _Dumper.items)
