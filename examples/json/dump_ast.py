#!/usr/bin/env python3
"""Prints a Python file's syntax tree as JSON, with each node's class as its `_type`."""

import ast
import json
import sys
from pathlib import Path


def plain(node: object) -> object:
    if isinstance(node, ast.AST):
        fields = {name: plain(value) for name, value in ast.iter_fields(node)}
        line = {"lineno": node.lineno} if hasattr(node, "lineno") else {}
        return {"_type": type(node).__name__, **fields, **line}
    if isinstance(node, list):
        return [plain(item) for item in node]
    return node if node is None or isinstance(node, str | bool) else repr(node)


if __name__ == "__main__":
    print(json.dumps(plain(ast.parse(Path(sys.argv[1]).read_bytes()))))
