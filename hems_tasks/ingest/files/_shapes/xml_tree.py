"""XML, parsed within limits and without entities."""

import io
import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files._advice import NoReadings
from hems_tasks.ingest.files.text import decode


def parse_xml(data: bytes) -> Element:
    """The document without its namespaces, which change with every version of the schema."""
    limits.check_bytes("the XML", len(data), limits.DOCUMENT_BYTES)
    text = decode(data)[0].lstrip()
    if re.match(r"(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body)", text, re.IGNORECASE):
        raise NoReadings("it is a web page, not data; the download may have failed or needed a login")
    limits.check_count("XML elements", text.count("<") - text.count("</"), limits.XML_ELEMENTS)
    depth = 0
    try:
        events = iterparse(io.StringIO(text), ("start", "end"), forbid_dtd=True)
        for event, element in events:
            depth += 1 if event == "start" else -1
            element.tag = element.tag.rpartition("}")[2]
            limits.check_count("levels of XML nesting", depth, limits.XML_DEPTH)
    except DefusedXmlException:
        raise HemsError("the XML declares a DTD or entities, which price and meter documents never do") from None
    except ParseError as error:
        raise HemsError(f"it is not well-formed XML, or is cut short ({error})") from None
    return events.root


def text_of(element: Element, tag: str) -> str:
    """The trimmed text at that path; empty if there is none."""
    return (element.findtext(tag) or "").strip()
