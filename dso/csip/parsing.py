"""The XML that clients send."""

import re
from xml.etree.ElementTree import Element, ParseError
from xml.sax.saxutils import escape

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from dso.csip.documents import CSIP, SEP, node

LARGEST_BYTES = 2**16
DEEPEST = 8
BAD_FORMAT, BAD_VALUE, LIMIT_REACHED, TOO_OFTEN = 0, 1, 2, 4
"""The reason codes of IEEE 2030.5."""

_PREFIXES = {"{" + SEP: "", "{" + CSIP: "csipaus:"}


class Refused(Exception):
    def __init__(self, why: str, reason_code: int = BAD_VALUE, status: int = 400) -> None:
        super().__init__(why)
        self.reason_code, self.status = reason_code, status


def parse(body: bytes, *roots: str) -> Element:
    """Its tags are as `documents` writes them. Elements of other namespaces are left out."""
    try:
        root: Element = fromstring(body, forbid_dtd=True)
    except DefusedXmlException:
        raise Refused("XML with a DTD or with entities is not read", BAD_FORMAT) from None
    except ParseError as error:
        raise Refused(f"this is not XML: {error}", BAD_FORMAT) from None
    except (LookupError, ValueError):
        raise Refused("its encoding is unknown. Use UTF-8", BAD_FORMAT) from None
    if not _localize(root, DEEPEST) or root.tag not in roots:
        raise Refused(f"this takes a {' or '.join(roots)} of CSIP-AUS 1.2", BAD_FORMAT)
    return root


def text(parent: Element, path: str) -> str:
    found = parent.find(path)
    if found is None:
        raise Refused(f"{parent.tag} has no {path}", BAD_FORMAT)
    return (found.text or "").strip()


def number(
    parent: Element,
    path: str,
    default: int | None = None,
    *,
    within: range = range(-(2**47), 2**47),
) -> int:
    """Without a `default`, it is required."""
    if default is not None and parent.find(path) is None:
        return default
    stated = text(parent, path)
    if not re.fullmatch(r"[+-]?[0-9]{1,20}", stated) or int(stated) not in within:
        raise Refused(f"{path} is not a whole number from {within[0]} to {within[-1]}")
    return int(stated)


def hexadecimal(parent: Element, path: str, most_digits: int = 32) -> str:
    stated = text(parent, path).upper()
    if not re.fullmatch("[0-9A-F]+", stated) or len(stated) > most_digits:
        raise Refused(f"{path} is not a number of up to {most_digits} hexadecimal digits")
    return stated.zfill(len(stated) + len(stated) % 2)


def content(element: Element) -> str:
    """What is inside it, as XML without attributes."""
    if len(element) == 0:
        return escape((element.text or "").strip())
    return "".join(str(node(child.tag, content(child))) for child in element)


def _localize(element: Element, depth: int) -> bool:
    space, _, name = element.tag.rpartition("}")
    if space not in _PREFIXES:
        return False
    if depth == 0:
        raise Refused("the XML is nested too deeply", BAD_FORMAT)
    element.tag = _PREFIXES[space] + name
    element[:] = [child for child in element if _localize(child, depth - 1)]
    return True
