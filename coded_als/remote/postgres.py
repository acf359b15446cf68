"""Copies a query's rows out of PostgreSQL, and an export into a table, both as CSV."""

import re
import select
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, BinaryIO, cast

import psycopg
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict

from coded_als.base.errors import CodedALSError

_COLUMNS = {"user": "text", "place": "integer", "item": "text", "score": "double precision"}
_CONNECT_SECONDS = 10
_MOST_NAME_BYTES = 63  # PostgreSQL would cut a longer name short, and so could hit another table


class Query:
    """The rows of a query, as a `Remote`. It runs in a transaction that cannot write."""

    def __init__(self, address: str, text: str | None) -> None:
        if not text:
            raise CodedALSError(
                "a database needs a query, such as 'SELECT user_id, item_id FROM orders'"
            )
        self._address, self._text = address, text.strip().rstrip("; \n")
        self.description = _described(address)
        self.overrides = {"header": True, "delimiter": ",", "quote": '"', "encoding": "utf-8"}

    def fetch_into(self, file: BinaryIO) -> None:
        statement = f"COPY ({self._text}\n) TO STDOUT (FORMAT csv, HEADER)".encode()
        with _connected(self._address) as connection:
            connection.read_only = True
            connection.execute("SET LOCAL datestyle = ISO")
            with connection.cursor().copy(statement):
                # The rows come one at a time, and psycopg's own loop takes several times as long.
                ready, write = connection.pgconn.get_copy_data, file.write
                while (size_and_row := ready(1))[0] >= 0:
                    if size_and_row[0]:
                        write(size_and_row[1])
                    else:
                        _wait_for_more(connection)
                _raise_if_failed(connection)


def _wait_for_more(connection: psycopg.Connection[Any]) -> None:
    select.select([connection.pgconn.socket], [], [])  # which Ctrl-C interrupts, unlike libpq
    connection.pgconn.consume_input()


def _raise_if_failed(connection: psycopg.Connection[Any]) -> None:
    """Raise the error of a COPY that ended early."""
    results = list(iter(connection.pgconn.get_result, None))
    for result in results:
        if result.status != psycopg.pq.ExecStatus.COMMAND_OK:
            raise psycopg.errors.error_from_result(result)


@contextmanager
def replacing(address: str, table: str | None, has_titles: bool) -> Iterator[BinaryIO]:
    """Yield a file for CSV that replaces a table's rows. Readers see the old ones until the end."""
    if not table:
        raise CodedALSError("a database needs the name of the table to replace; give table")
    columns = _COLUMNS | ({"title": "text"} if has_titles else {})
    typed = (sql.SQL("{} {}").format(sql.Identifier(n), sql.SQL(t)) for n, t in columns.items())
    with _connected(address) as connection:
        name = _table_name(connection, table)
        listed = sql.SQL(", ").join(map(sql.Identifier, columns))
        # The table itself stays, and with it its indexes, views and grants.
        # Even with IF NOT EXISTS, creating needs the right to, and looks in only one schema.
        if not _exists(connection, name):
            create = sql.SQL("CREATE TABLE IF NOT EXISTS {} ({})")
            connection.execute(create.format(name, sql.SQL(", ").join(typed)))
        connection.execute(sql.SQL("LOCK {} IN EXCLUSIVE MODE").format(name))
        connection.execute(sql.SQL("DELETE FROM {}").format(name))
        statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv, HEADER)").format(name, listed)
        with connection.cursor().copy(statement) as copy:
            yield cast(BinaryIO, SimpleNamespace(write=copy.write, flush=lambda: None))


def _table_name(connection: psycopg.Connection[Any], table: str) -> sql.Identifier:
    """Return a table's name, quoted. What stands before a dot is its schema."""
    schema, _, rest = table.partition(".")
    found = connection.execute("SELECT 1 FROM pg_namespace WHERE nspname = %s", [schema])
    parts = (schema, rest) if rest and found.fetchone() else (table,)
    if len(parts[-1].encode()) > _MOST_NAME_BYTES:
        raise CodedALSError(
            f"a table's name may have {_MOST_NAME_BYTES} bytes; choose a shorter one"
        )
    name = sql.Identifier(*parts)
    if rest and len(parts) == 1 and not _exists(connection, name):
        raise CodedALSError(f"the database has no schema {schema!r}; check its name, or create it")
    return name


def _exists(connection: psycopg.Connection[Any], name: sql.Identifier) -> bool:
    found = connection.execute("SELECT to_regclass(%s)", [name.as_string(connection)]).fetchone()
    return bool(found and found[0])


def _settings(address: str) -> dict[str, Any]:
    """Return an address's parts. A refusal never quotes it, since it may hold a password."""
    try:
        before_host, at, _ = address.partition("?")[0].removeprefix("postgresql://").rpartition("@")
        if at and re.search("[@/]", before_host):  # libpq would take a part of it for the host
            raise ValueError
        settings = conninfo_to_dict(address)
        if not re.fullmatch(r"[\d,]*", str(settings.get("port", ""))):
            raise ValueError
    except (psycopg.Error, ValueError):
        raise CodedALSError(
            "the database's address is malformed; write postgresql://USER:PASSWORD@HOST:PORT/NAME, "
            "with any of @ / ? % in the password percent-encoded, or set PGPASSWORD"
        ) from None
    return settings


def _described(address: str) -> str:
    settings = _settings(address)
    return f"postgresql://{settings.get('host', '')}/{settings.get('dbname', '')}"


@contextmanager
def _connected(address: str) -> Iterator[psycopg.Connection[Any]]:
    """Yield a connection whose transaction is committed if the block succeeds."""
    settings: dict[str, Any] = {"connect_timeout": _CONNECT_SECONDS, **_settings(address)}
    settings["client_encoding"] = "utf8"
    try:
        with psycopg.connect(**settings) as connection:
            yield connection
    except psycopg.Error as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise CodedALSError(f"{_described(address)}: {cause}") from None
