"""Ask the records of the catalogue what a file is, and word the error if that stays in doubt."""

from dataclasses import replace

from grammar_torch.corpus.detection.catalogue import CATALOGUE, FORMATS
from grammar_torch.corpus.detection.evidence import Evidence
from grammar_torch.corpus.detection.record import Refused
from grammar_torch.corpus.formats.document import Document, Remarks, sample_lines
from grammar_torch.corpus.formats.prose import looks_untokenised
from grammar_torch.errors import CorpusError


def plausible_formats(document: Document) -> list[str]:
    """The formats that the file may be in. Several if it cannot be told; none if it is empty."""
    evidence, options = Evidence(document), document.options
    formats = _first_claim(evidence) if evidence.top else []
    if options.characters and formats == ["bare"]:
        return ["bare", "text"]  # In program text, parentheses are characters too.
    return ["text"] if options.tokenise and "text" in formats else formats


def ambiguity(document: Document, formats: list[str]) -> CorpusError:
    """The error for a file that nothing settles. It offers only the readings that work."""
    is_prose = not document.options.characters and looks_untokenised(sample_lines(document.lines))
    faults = {name: fault for name in formats if (fault := _fault(document, name))}
    if len(faults) == len(formats):
        return faults[formats[0]]
    flags = (
        "--tokenise" if is_prose and name == "text" else f"--format {name}"
        for name in formats
        if name not in faults
    )
    looks = " or like ".join(FORMATS[name].looks_like for name in formats)
    if not faults:
        return CorpusError(
            f"{document.name} looks like {looks}, and so can be read in more than one way, with "
            f"different tokens. Say which is meant: {' or '.join(flags)}."
        )
    name, fault = next(iter(faults.items()))
    return CorpusError(
        f"{document.name} looks like {looks}. As {FORMATS[name].looks_like} it has a fault "
        f"({str(fault).rpartition('. ')[0]}). Mend that, or give {' or '.join(flags)}."
    )


def _first_claim(evidence: Evidence) -> list[str]:
    for record in CATALOGUE:
        if record.signature(evidence):
            if isinstance(record, Refused):
                raise record.refusal(evidence)
            return [record.name]
    for record in CATALOGUE:
        if isinstance(record, Refused):
            if record.detect(evidence):
                raise record.refusal(evidence)
        elif readings := record.detect(evidence):
            return readings
    return ["text"]


def _fault(document: Document, format: str) -> CorpusError | None:
    try:
        FORMATS[format].read(replace(document, remarks=Remarks(), parsers={}))
    except CorpusError as error:
        return error
    return None
