"""Reads JSON and JSON Lines, in the layouts that hold one table.

Those are a list of numbers, of records or of rows, an object of columns, and the orientations that pandas writes. Cells
stay as Python objects, so that `columns.py` types them as it does any others.
"""

import json
from collections.abc import Collection
from typing import Any

import pandas as pd

from cppjax.errors import InputError
from cppjax.io.options import Flag, Unclear
from cppjax.io.reshaping import header_time

WANTED = "Give a list of numbers, of records or of rows, or an object of columns of one length."


def read(text: str) -> pd.DataFrame:
    decoder, documents, place = json.JSONDecoder(), [], 0
    try:
        while (place := json.decoder.WHITESPACE.match(text, place).end()) < len(text):  # type: ignore[attr-defined]
            document, place = decoder.raw_decode(text, place)
            documents.append(document)
    except json.JSONDecodeError as error:
        flags = [Flag("delimiter", each, "if it is CSV") for each in ",;\t"]
        raise Unclear(f"Line {error.lineno} is not valid JSON ({error.msg}). Mend it.", *flags) from error
    except RecursionError as error:
        raise InputError("This JSON is nested too deeply to be a table.") from error
    document = documents[0] if len(documents) == 1 else documents
    try:
        frame = _table(document)
    except (TypeError, ValueError, AttributeError, StopIteration):
        frame = None
    size, path = _longest_list(document, "")
    if frame is None or (size > len(frame) and frame.map(lambda cell: isinstance(cell, list | dict)).any(axis=None)):
        contents = f"nested: its longest list has {size:,} items, at {path or 'the top'}" if size else "without lists"
        raise InputError(f"This JSON is not a table, but {contents}. {WANTED} A tool such as jq can extract one.")
    return frame


def _longest_list(node: object, path: str, depth: int = 8) -> tuple[int, str]:
    if not isinstance(node, list | dict) or not depth:
        return 0, path
    children = (
        [(f"[{k}]", item) for k, item in enumerate(node[:3])]
        if isinstance(node, list)
        else [(f".{key}", item) for key, item in list(node.items())[:50]]
    )
    return max(
        [
            (len(node) * isinstance(node, list), path),
            *(_longest_list(item, path + step, depth - 1) for step, item in children),
        ]
    )


def _are_row_labels(keys: Collection[str]) -> bool:
    return all(key.lstrip("-").isdigit() or header_time(key) for key in keys)


def _table(document: Any) -> pd.DataFrame:
    if isinstance(document, list):
        if all(isinstance(item, dict) for item in document):
            flat = pd.json_normalize(document)
            # Ids beside a null would otherwise pass through floats.
            return flat.assign(
                **{
                    name: pd.Series([item.get(name) for item in document], dtype=object)
                    for name in flat
                    if "." not in name
                }
            )
        if all(isinstance(item, list) for item in document):
            if len(document) > 1 and all(isinstance(cell, str) and not cell[:1].isdigit() for cell in document[0]):
                return pd.DataFrame(document[1:], columns=document[0], dtype=object)
            return pd.DataFrame(document, dtype=object).rename(columns=lambda k: f"column {k + 1}")
        return pd.DataFrame({"value": pd.Series(document, dtype=object)})
    if "data" in document and {"columns", "index"} & set(document):
        frame = pd.DataFrame(
            document["data"], columns=document.get("columns", [document.get("name") or "value"]), dtype=object
        )
        return _indexed(frame, document["index"]) if "index" in document else frame
    lists = {name: item for name, item in document.items() if isinstance(item, list) and item}
    if records := [item for item in lists.values() if isinstance(item[0], dict | list)]:
        return _table(max(records, key=len))
    if lists:
        return pd.DataFrame(lists, dtype=object)
    if all(isinstance(item, dict) for item in document.values()):
        inner = next(iter(document.values()))
        is_by_row = (
            len(document) > len(inner)
            if _are_row_labels(document) == _are_row_labels(inner)
            else _are_row_labels(document)
        )
        frame = pd.DataFrame(document, dtype=object)
        frame = frame.T if is_by_row else frame
        return _indexed(frame, frame.index)
    return _indexed(pd.DataFrame({"value": pd.Series(list(document.values()), dtype=object)}), list(document))


def _indexed(frame: pd.DataFrame, index: Any) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    frame.insert(0, "index" if "index" not in frame else "row", pd.Series(list(index), dtype=object))
    return frame
