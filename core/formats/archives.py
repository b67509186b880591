"""Zip files and XML, with the limits that keep a small file from filling memory."""

import io
import re
import zipfile
import zlib
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from core.errors import InvalidInput
from core.formats.text import decode

ZIP_MARK = b"PK\x03\x04"
MAX_UNPACKED_BYTES = 128 * 2**20
MAX_XML_DEPTH = 64
MAX_XML_ELEMENTS = 2_000_000
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["'](?!utf)([\w-]+)""", re.IGNORECASE)


def unzip(data: bytes, name: str) -> dict[str, bytes]:
    """Every member of a zip file by name."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            too_large = sum(member.file_size for member in members) > MAX_UNPACKED_BYTES
            # Only these two methods stop inflating at the size that the member declares.
            if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
                raise NotImplementedError("unusual compression")
            if not too_large:
                return {member.filename: archive.open(member).read(member.file_size) for member in members}
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, OSError, OverflowError) as error:
        raise InvalidInput(name, f"is a damaged or encrypted zip file ({error})") from None
    raise InvalidInput(name, f"unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MB; split it")


def parse_xml(data: bytes, name: str, notices: list[str]) -> Element:
    """The root element, with the namespaces taken off every tag."""
    declared = _DECLARED_ENCODING.match(data)
    text = decode(data, name, notices, encoding=declared[1].decode() if declared else None)
    depth = 0
    try:
        events = ElementTree.iterparse(io.StringIO(text.strip()), events=("start", "end"))
        for count, (event, element) in enumerate(events):
            depth += 1 if event == "start" else -1
            if depth > MAX_XML_DEPTH or count > 2 * MAX_XML_ELEMENTS:
                raise InvalidInput(name, "is nested too deeply or has too many elements")
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise InvalidInput(name, "declares XML entities, which are not accepted") from None
    except (ParseError, UnicodeError) as error:
        raise InvalidInput(name, f"is not valid XML: {error}") from None
    root: Element = element
    return root
