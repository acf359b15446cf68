"""The bounds on what the reader accepts."""

import os

from pydantic import BaseModel, ByteSize, Field

from coded_als.base.errors import TooLarge, describe_bytes


class ReadLimits(BaseModel):
    """The largest input that the reader accepts.

    Each field is a CODED_ALS_ setting, for the master and for reading with no cluster alike.
    """

    max_unpacked_bytes: ByteSize = ByteSize(32 << 30)
    max_side: int = Field(50_000_000, ge=1, lt=2**31)
    max_id_length: int = Field(512, ge=1)
    max_columns: int = Field(2_000_000, ge=2)
    max_line_bytes: ByteSize = ByteSize(64 << 20)

    @staticmethod
    def in_environment() -> dict[str, str]:
        """Return the fields that environment variables set."""
        found = {name: os.getenv(f"CODED_ALS_{name.upper()}") for name in ReadLimits.model_fields}
        return {name: text for name, text in found.items() if text}

    def check_unpacked(self, size: int) -> None:
        if size > self.max_unpacked_bytes:
            raise TooLarge(
                f"the file unpacks to more than {describe_bytes(self.max_unpacked_bytes)}; "
                "send less, or raise CODED_ALS_MAX_UNPACKED_BYTES"
            )

    def check_columns(self, count: int) -> None:
        if count > self.max_columns:
            raise TooLarge(
                f"the table has {count:,} columns, and may have {self.max_columns:,}; "
                "send a row for each rating, or raise CODED_ALS_MAX_COLUMNS"
            )

    def check_line(self, size: int) -> None:
        if size > self.max_line_bytes:
            raise TooLarge(
                f"a line is longer than {describe_bytes(self.max_line_bytes)}; "
                "end each row with a line break, or raise CODED_ALS_MAX_LINE_BYTES"
            )

    def check_shape(self, users: int, items: int) -> None:
        if max(users, items) > self.max_side:
            raise TooLarge(
                f"the matrix is {users:,} × {items:,}, and a side may be {self.max_side:,} at "
                "most; raise CODED_ALS_MAX_SIDE if that is meant"
            )
