"""Finds the file, or the parts of one, that an archive holds its ratings in."""

import fnmatch
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from coded_als.base.errors import Problem, TooLarge
from coded_als.base.files import natural_order
from coded_als.base.notes import quoted
from coded_als.data.ratings import Ratings
from coded_als.reading.context import ReadAgain, ReadContext, advice
from coded_als.reading.formats import archives
from coded_als.reading.formats.archives import Member
from coded_als.reading.formats.opening import Source, open_source
from coded_als.reading.tables import names
from coded_als.reading.tables.header import find_table

EVERY_MEMBER = "*"  # reads members in the archive's order; any other choice goes by name
_CLUTTER = re.compile(
    r"(^|/)([._](?!\.?/)[^/=]*(/|$)|(readme|licen[cs]e|thumbs\.db)[^/]*$)|\.(crc|md)$", re.I
)
_SPLITS = re.compile(r"train|test|valid|probe|qualifying", re.I)
_MOST_KINDS_OPENED = 40
_VERSIONED = {
    "a Delta": r"_delta_log/",
    "an Iceberg": r"(^|/)metadata/[^/]*(\.metadata\.json(\.gz)?|\.avro)$",
    "a Hudi": r"(^|/)\.hoodie(/|_partition_metadata)",
}


@dataclass(frozen=True)
class Part:
    """An unpacked file, or data in memory. `name` is its path in any archive that held it."""

    source: Source
    name: str = ""

    @property
    def constants(self) -> dict[str, str]:
        """The columns that a partitioned folder keeps in its path, such as `year=2024/`."""
        pairs = (folder.partition("=") for folder in PurePosixPath(self.name).parts[:-1])
        cells = {unquote(name): unquote(cell) for name, equals, cell in pairs if name and equals}
        return {
            name: cell.replace("__HIVE_DEFAULT_PARTITION__", "") for name, cell in cells.items()
        }


@dataclass(frozen=True)
class Preview:
    """What a member's first rows show."""

    form: object  # equal for members that could be parts of one table
    header: list[str]


# Scores a member by its name and header: the higher, the likelier it is the table that is wanted.
Likelihood = Callable[[str, list[str]], int]


def like_ratings(name: str, header: list[str]) -> int:
    has_pair, is_named = names.names_a_pair(header), re.search("rating|interaction", name, re.I)
    has_values = has_pair and bool(names.find("value", header))
    return 2 * bool(is_named and (has_pair or not header)) + has_pair + has_values


def parts_of(
    whole: Part, context: ReadContext, like: Likelihood = like_ratings, depth: int = 0
) -> Iterator[Part]:
    """Yield the files to read, each unpacked only when its turn comes."""
    if not isinstance(whole.source, Path):
        yield whole
        return
    path = archives.decompressed(whole.source, context)
    with archives.members(path, context) as members:
        if members is None:
            yield Part(path, whole.name)
            return
        if depth == archives.MOST_LAYERS:
            raise archives.too_deep()
        layer = context.layer
        for member in _chosen(members, context, like, is_outermost=not depth):
            context.layer, file = layer, member.extract()
            yield from parts_of(Part(file, member.name), context, like, depth + 1)
            file.unlink()


def _chosen(
    members: list[Member], context: ReadContext, like: Likelihood, *, is_outermost: bool
) -> list[Member]:
    override = context.options.member
    if not override or override == EVERY_MEMBER:
        _check_finished(members, context)
    files = [member for member in members if not _CLUTTER.search(member.name)] or members
    listed = ", ".join(quoted(member.name) for member in files[:8]) or "nothing"
    if override == EVERY_MEMBER and is_outermost:
        _refuse_versioned(members)
        return [member for member in files if member.size] or files
    files.sort(key=lambda member: natural_order(member.name))
    if override and override != EVERY_MEMBER:
        if matching := _matching(override, members, files):
            return matching
        if len(files) > 1 and is_outermost:
            raise Problem(f"member {quoted(override)} is not there; the files are {listed}")
        is_plain = len(files) == 1 and not re.search(r"\.(zip|tar|tgz|gz)$", files[0].name)
        if is_plain and is_outermost:
            raise Problem(f"member {quoted(override)} is not there; the only file is {listed}")
    _refuse_versioned(members)
    kinds: dict[str, list[Member]] = {}
    for member in files:
        if member.size:
            kinds.setdefault(_pattern(member.name), []).append(member)
    if not kinds:
        raise Problem(
            f"the archive or folder holds {listed}, and no data; send the file with the ratings"
        )
    picked = _likeliest(kinds, context, like) if len(kinds) > 1 else list(kinds)
    if not picked:
        largest = max(files, key=lambda member: member.size)
        raise Problem(
            f"the archive or folder holds {listed}; set member to the one to read, or to a pattern "
            f"for its parts, for example {advice(member=largest.name)}"
        )
    chosen = [member for member in files if member.size and _pattern(member.name) in picked]
    if unread := [m.name for m in files if m.size and _pattern(m.name) not in picked]:
        context.note(
            f"left unread: {', '.join(map(quoted, unread[:6]))}; set member to read another"
        )
    return chosen


def _check_finished(members: list[Member], context: ReadContext) -> None:
    """Refuse a folder in which Spark or Hadoop has only begun to write."""
    if any(re.search("(^|/)_temporary/", member.name) for member in members):
        cause = "the job that writes it is unfinished, or has failed"
        if all(_CLUTTER.search(member.name) for member in members):
            raise Problem(f"the folder holds only _temporary: {cause}; wait for its _SUCCESS")
        context.note(f"warning: the folder holds _temporary, which was left out: {cause}")


def _refuse_versioned(members: list[Member]) -> None:
    for kind, sign in _VERSIONED.items():
        if any(re.search(sign, member.name) for member in members):
            raise Problem(
                f"the folder is {kind} table, whose files include deleted rows; export it as plain "
                "Parquet"
            )


def _matching(override: str, members: list[Member], files: list[Member]) -> list[Member]:
    """Return the member with exactly this path, or else those that match it from any folder on."""
    if exact := [member for member in members if member.name == override]:
        return exact
    patterns = [
        override,
        f"*/{override}",
        f"{override.rstrip('/')}/*",
        f"*/{override.rstrip('/')}/*",
    ]
    return [m for m in files if m.size and any(fnmatch.fnmatchcase(m.name, p) for p in patterns)]


def _pattern(name: str) -> str:
    """Return a path without what differs between parts: numbers, random ids and partitions."""
    name = re.sub(r"(^|/)x[a-z]{2}$|(?<=[-_.])a[a-z]$", r"\1#", name)  # as `split` names them
    return re.sub(r"=[^/=]*/|[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|\d+", "#", name)


def _likeliest(kinds: dict[str, list[Member]], context: ReadContext, like: Likelihood) -> list[str]:
    """Return the patterns of the members to read, or none if that is unclear."""
    if len(kinds) > _MOST_KINDS_OPENED:
        return []
    previews = {pattern: _preview(members[0], context) for pattern, members in kinds.items()}
    scores = {p: like(PurePosixPath(p).name, g.header) for p, g in previews.items() if g}
    best = [pattern for pattern, score in scores.items() if score == max(scores.values())]
    # The best members must have the same columns. Then all members with those columns are parts.
    forms = {preview.form for pattern in best if (preview := previews[pattern])}
    alike = [pattern for pattern, preview in previews.items() if preview and preview.form in forms]
    if len(forms) != 1 or (len(previews) > len(scores) and not max(scores.values())):
        return []
    is_headed = all(preview.header for pattern in alike if (preview := previews[pattern]))
    if not is_headed and max(scores.values()):
        alike = best
    splits = {tuple(_SPLITS.findall(pattern.lower())) for pattern in alike}
    suffixes = {PurePosixPath(pattern).suffix for pattern in alike}
    return alike if len(splits) == len(suffixes) == 1 and (is_headed or len(alike) == 1) else []


def _preview(member: Member, context: ReadContext) -> Preview | None:
    """Return what a member's first rows show, or None if it is no table."""
    layer, trial = context.layer, context.fresh()
    trial.options = type(context.options)()
    path = member.extract()
    context.layer, context.unpacked = layer, trial.unpacked.copy()
    try:
        found = open_source(archives.decompressed(path, trial), trial)
        if isinstance(found, Ratings):
            return Preview(member.name, [])
        table = find_table(found, trial, Part(path, member.name).constants)
    except TooLarge:
        raise
    except (Problem, ReadAgain):
        return None
    finally:
        path.unlink()
    header = list(table.header or [])
    return Preview((trial.reading.format, table.width, *sorted(header)), header)
