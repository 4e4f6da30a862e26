"""Whether one Avro schema reads all that another writes, by the specification's rules."""

import json

PROMOTIONS = {
    "int": {"long", "float", "double"},
    "long": {"float", "double"},
    "float": {"double"},
    "string": {"bytes"},
    "bytes": {"string"},
}


def can_read(reader_text, writer_text):
    return resolves(expand(json.loads(reader_text), {}), expand(json.loads(writer_text), {}))


def expand(node, named):
    """Make each type a list or a dict, with short names, and definitions in place of names."""
    if isinstance(node, list):
        return [expand(branch, named) for branch in node]
    if isinstance(node, str):
        return named.get(node.rpartition(".")[2], {"type": node})
    node = dict(node)
    if "name" in node:
        node["name"] = node["name"].rpartition(".")[2]
        named[node["name"]] = node
    for part in {"items", "values"} & node.keys():
        node[part] = expand(node[part], named)
    if "fields" in node:
        node["fields"] = [f | {"type": expand(f["type"], named)} for f in node["fields"]]
    return node


def resolves(reader, writer):
    if isinstance(writer, list):
        return all(resolves(reader, branch) for branch in writer)
    if isinstance(reader, list):
        return any(resolves(branch, writer) for branch in reader)
    if reader["type"] != writer["type"]:
        return reader["type"] in PROMOTIONS.get(writer["type"], ())
    if any(reader.get(key) != writer.get(key) for key in ("name", "size")):
        return False
    match reader:
        case {"fields": fields}:
            written = {field["name"]: field["type"] for field in writer["fields"]}
            return all(
                resolves(f["type"], written[f["name"]]) if f["name"] in written else "default" in f
                for f in fields
            )
        case {"symbols": symbols}:
            return "default" in reader or set(writer["symbols"]) <= set(symbols)
    return all(resolves(reader[part], writer[part]) for part in {"items", "values"} & reader.keys())
