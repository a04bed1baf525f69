"""Input relations, by name, and their files."""

from pathlib import Path

Row = tuple[int | str, ...]
Tables = dict[str, list[Row]]


def write_tables(folder: Path, tables: Tables) -> None:
    partial = folder.with_name(folder.name + ".partial")
    partial.mkdir(parents=True, exist_ok=True)
    for relation, rows in tables.items():
        (partial / f"{relation}.facts").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    partial.rename(folder)
