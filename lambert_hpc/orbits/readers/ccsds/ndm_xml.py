"""The XML notation. A document type is refused, so no entity is ever defined, expanded or fetched."""

from xml.parsers import expat

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.field import Field
from lambert_hpc.orbits.orbit import Orbit
from lambert_hpc.orbits.readers.ccsds.message import KINDS, Fields, Message, begin_message
from lambert_hpc.orbits.readers.ccsds.orbits import orbits_in
from lambert_hpc.text import DEEPEST

_MESSAGES = (*KINDS, "APM", "AEM", "ACM", "TDM", "RDM")
_OCM_BLOCKS = ("TRAJ", "PHYS", "COV", "MAN", "PERT", "OD", "USER")


def read(text: str, file_name: str) -> list[Orbit]:
    """The orbits of all messages, which may stand inside other elements, such as <ndm>. Namespaces are ignored."""
    reader = _Reader(text[: len(text) - len(text.lstrip())].count("\n"))
    try:
        reader.parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        line = error.lineno + reader.skipped_lines
        raise InputError(f"line {line}: not well-formed XML: {expat.ErrorString(error.code)}") from None
    if not reader.messages:
        raise InputError(f"has none of the elements {', '.join(f'<{kind.lower()}>' for kind in KINDS)}")
    return orbits_in(reader.messages)


class _Reader:
    """Fills messages from expat's events, which give the line of every value."""

    def __init__(self, skipped_lines: int) -> None:
        self.skipped_lines = skipped_lines
        self.messages: list[Message] = []
        self.message: Message | None = None
        self.block: Fields | None = None
        self.units: list[str] = []
        self.parameter = ""
        self.pieces: list[str] = []
        self.parser = expat.ParserCreate("utf-8")
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self.pieces.append

    @property
    def line(self) -> int:
        return self.parser.CurrentLineNumber + self.skipped_lines

    def _refuse_doctype(self, *_: object) -> None:
        raise InputError(f"line {self.line}: XML entities are not expanded, and a message needs no DOCTYPE: remove it")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, message = tag.rpartition(":")[2].upper(), self.message
        self.units.append(next((unit for key, unit in attributes.items() if key.lower().endswith("units")), ""))
        self.parameter = attributes.get("parameter", "").upper()
        self.pieces.clear()
        if len(self.units) > DEEPEST:
            raise InputError(f"line {self.line}: nests more than {DEEPEST} levels deep")
        if name in _MESSAGES:
            begin_message(self.messages, name)
            self.message, self.block = self.messages[-1] if name in KINDS else None, None
        elif message is None:
            return
        elif name == "SEGMENT" and message.kind in ("OEM", "CDM"):
            message.begin_segment()
        elif name in _OCM_BLOCKS and message.kind == "OCM":
            message.begin_segment(name)
        elif name in ("STATEVECTOR", "COVARIANCEMATRIX") and message.kind == "OEM" and message.segments:
            self.block = Fields()

    def _end(self, tag: str) -> None:
        name, message, block = tag.rpartition(":")[2].upper(), self.message, self.block
        value = Field("".join(self.pieces).strip(), self.line, self.units.pop().strip())
        self.pieces.clear()
        if message is None or name in _MESSAGES:
            self.message = None
        elif name in ("TRAJLINE", "COVLINE") and message.segments:
            message.segments[-1].rows.append(value)
        elif block is None:
            message.current.add(f"{name}_{self.parameter}" if name == "USER_DEFINED" else name, value)
        elif name == "STATEVECTOR":
            epoch = block["EPOCH"]
            row = " ".join([epoch.text.replace(" ", "T"), *map(repr, block.state().tolist())])
            message.segments[-1].rows.append(Field(row, epoch.line))
            self.block = None
        elif name == "COVARIANCEMATRIX":
            message.segments[-1].covariances.append(block)
            self.block = None
        else:
            block.add(name, value)
