"""The comparison fails for each kind of removal or narrowing, and passes growth.

Each case edits the source of a small product, so that it tests the collectors too.
"""

import json

import pytest

from tests.release import python_surface, service_surface
from tests.release.comparison import losses
from tests.release.record import as_text, compact

PRODUCT = """
from dataclasses import dataclass
from typing import Annotated, Literal
from fastapi import FastAPI, Header, Query
from prometheus_client import CollectorRegistry, Counter, Gauge, generate_latest
from pydantic import BaseModel, Field
from pydantic_settings import BaseSettings
from typer import Argument, Option, Typer

class Failure(ValueError): pass

class Caller:
    def __init__(self): self.url = ""
    def __enter__(self): pass
    def send(self, data: str | bytes, n: int = 10, *, wait=None, **options) -> str: pass
    @classmethod
    def load(cls, path): pass

class Spec(BaseModel):
    dataset: str
    rank: int = Field(32, ge=1, le=1024)
    share: float | None = Field(None, ge=0)
    solver: Literal["als", "krylov"] = "als"
    ids: list[str | int] = Field(default_factory=list)

@dataclass
class Pair:
    left: str
    right: str

class Step(BaseModel):
    loss: float

class Result(BaseModel):
    steps: list[Step]

service = FastAPI()
@service.post("/jobs", status_code=202)
def submit(spec: Spec, limit: int = Query(5, le=9), key: str = Header("")) -> Result: pass

app = Typer(add_completion=False)
@app.command()
def up(): pass
@app.command()
def fit(
    file: Annotated[str, Argument()],
    k: Annotated[int, Option("-k", "--k", min=1)] = 7,
    url: Annotated[str | None, Option(envvar="URL")] = None,
    skip: list[str] | None = None,
    form: Literal["csv", "json"] = "csv",
    biases: bool = True,
): pass

class Settings(BaseSettings, env_prefix="APP_"):
    port: int = Field(8000, le=65535)

registry = CollectorRegistry()
Counter("coded_als_bytes", "", ["direction"], registry=registry).labels("up")
"""


def surface(source):
    names = {"__name__": __name__}
    exec(source, names)
    return {
        **python_surface.kind("python Failure", names["Failure"]),
        **python_surface.kind("python Caller", names["Caller"], names["Caller"]()),
        **python_surface.document("api Spec", names["Spec"]),
        **python_surface.document("api Pair", names["Pair"]),
        **service_surface.routes(names["service"].openapi()),
        **service_surface.commands(names["app"]),
        **service_surface.settings("master", names["Settings"]),
        **service_surface.metrics("master", names["generate_latest"](names["registry"]).decode()),
    }


@pytest.fixture(scope="module")
def record():
    return json.loads(as_text(compact(surface(PRODUCT))))


def edited(before, after):
    assert before in PRODUCT
    return surface(PRODUCT.replace(before, after))


@pytest.mark.parametrize(
    ("before", "after", "loss"),
    [
        ("(ValueError)", "(Exception)", "Failure: no longer has ValueError"),
        ("def send", "def post", "Caller send: is gone"),
        ("self.url", "self._url", "Caller url: is gone"),
        ("__enter__", "_enter", "Caller __enter__: is gone"),
        ("@classmethod\n    def load(cls", "def load(self", "load: no longer has no self"),
        ("wait=None", "pause=None", "send wait: is gone"),
        (", **options", "", "send **: is gone"),
        ("wait=None", "wait", "send wait: is now required"),
        ("wait=None", "wait=None, token", "send token: is new and required"),
        ("n: int = 10, *", "*, n: int = 10", "send n: position was 2 and is None"),
        ("n: int = 10", "m=0, n: int = 10", "send n: position was 2 and is 3"),
        ("bytes, n", "bytes, /, n", "send data: is gone"),
        ("n: int = 10", "n: int = 20", "send n: default was '10' and is '20'"),
        ("str | bytes", "str", "send data: no longer takes bytes"),
        ("-> str", "-> str | None", "send: may now give null"),
        ("    dataset: str\n", "", "api Spec dataset: is gone"),
        ("le=1024", "le=512", "api Spec rank: no longer takes integer >=1 <=1024"),
        ("ge=0", "gt=0", "api Spec share: no longer takes number >=0"),
        ("share: float", "share: int", "api Spec share: no longer takes number >=0"),
        ("float | None = Field(None", "float = Field(0", "api Spec share: no longer takes null"),
        ("Field(None", "Field(0.5", "api Spec share: default was None and is 0.5"),
        ("Field(32", "Field(64", "api Spec rank: default was 32 and is 64"),
        (', "krylov"', "", "api Spec solver: no longer takes =krylov"),
        ("list[str | int]", "list[str]", "api Spec ids []: no longer takes integer"),
        ("=list)", "=list, max_length=9)", "api Spec ids: no longer takes array"),
        ("dataset: str", "dataset: str = Field(pattern='a')", "dataset: no longer takes string"),
        ("Spec(BaseModel", "Spec(BaseModel, frozen=True", "api Spec: no longer has mutable"),
        ("Spec(BaseModel", "Spec(BaseModel, str_max_length=9", "dataset: no longer takes string"),
        ("left: str\n    right: str", "right: str\n    left: str", "api Pair: order was"),
        ('"/jobs"', '"/tasks"', "route POST /jobs: is gone"),
        ("service.post", "service.put", "route POST /jobs: is gone"),
        ("=202", "=200", "answer:202:application/json: is gone"),
        ("limit:", "most:", "query:limit: is gone"),
        ("le=9", "le=8", "query:limit: no longer takes integer <=9"),
        ('Header("")', "Header()", "header:key: is now required"),
        ("    dataset: str\n", "", "body:application/json dataset: is gone"),
        ("le=1024", "le=512", "body:application/json rank: no longer takes"),
        ("Field(32, ", "Field(", "body:application/json rank: is now required"),
        ("dataset: str", "dataset: str; owner: str", "json owner: is new and required"),
        ("loss: float", "cost: float", "answer:202:application/json steps [] loss: is gone"),
        ("loss: float", "loss: float | None", "steps [] loss: may now give null"),
        ("def up", "def start", "command up: is gone"),
        ("    file: Annotated[str, Argument()],\n", "", "command fit #1: is gone"),
        ("Argument()],", "Argument()], out: str,", "command fit #2: is new and required"),
        ('"-k", ', "", "command fit -k: is gone"),
        ("min=1", "min=2", "--k: no longer takes integer >=1"),
        ("= 7", "= 8", "--k: default was 7 and is 8"),
        ('envvar="URL"', "", "--url: no longer has $URL"),
        ("skip: list[str]", "skip: str", "--skip: no longer has repeats"),
        (', "json"]', "]", "--form: no longer takes =json"),
        ("biases: bool", "biases: Annotated[bool, Option('--biases')]", "--no-biases: is gone"),
        ("port:", "door:", "APP_PORT: is gone"),
        ('"APP_"', '"NEW_"', "APP_PORT: is gone"),
        ("8000", "8080", "APP_PORT: default was 8000 and is 8080"),
        ("65535", "9999", "APP_PORT: no longer takes integer <=65535"),
        ("port: int", "token: str; port: int", "APP_TOKEN: is new and required"),
        ("_bytes", "_octets", "coded_als_bytes_total: is gone"),
        ('"direction"', '"way"', "coded_als_bytes_total: no longer has direction"),
        ('Counter("coded_als_bytes', 'Gauge("coded_als_bytes_total', "type was 'counter'"),
    ],
)
def test_a_loss_is_found(record, before, after, loss):
    assert loss in "\n".join(losses(record, edited(before, after)))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("(ValueError)", "(UnicodeError)"),
        ("    @classmethod", "    def more(self, needed): pass\n    @classmethod"),
        ('def __init__(self): self.url = ""', "url = property(lambda self: '')"),
        ("n: int = 10, *", "n: float = 10, m=0, *"),
        ("*, wait", "wait"),
        ("cls, path", "cls, path=None"),
        ("str | bytes", "object"),
        ("dataset: str", "dataset: str | None = None; owner: str = ''"),
        ("ge=1, le=1024", "ge=0"),
        ('"krylov"]', '"krylov", "paper"]'),
        ('Literal["als", "krylov"]', "str"),
        ("right: str", "right: str; middle: str = ''"),
        ("loss: float", "loss: float; seconds: float"),
        ("Step", "Iteration"),
        ("le=9)", "le=99), offset: int = 0"),
        ("app = ", "@service.get('/more')\ndef more(needed: int): pass\napp = "),
        ("def up(): pass", "def up(port: int = 0): pass\n@app.command()\ndef down(job: str): pass"),
        ('envvar="URL"', '"--url", "-u", envvar=["URL", "MASTER"]'),
        ("port: int", "host: str = ''; port: int"),
        (
            '"direction"], registry=registry).labels(',
            '"a", "direction"], registry=registry).labels(1,',
        ),
    ],
)
def test_growth_passes(record, before, after):
    assert losses(record, edited(before, after)) == []
