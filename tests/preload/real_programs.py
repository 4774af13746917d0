"""Work for programs from Debian, shared by the tests and bench/malloc/time_programs.py.

Each function takes the words to put before the program, a scale and an empty directory. At scale 50
it works for up to a second. Its output depends on the scale alone.
"""

import hashlib
import http.client
import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

BUILD = Path(os.environ.get("BUILD", Path(__file__).resolve().parents[2] / "build")).resolve()
TIMEOUT = float(os.environ.get("PROGRAM_TIMEOUT", 600))


@dataclass
class Outcome:
    status: int
    output: bytes
    errors: str


@contextmanager
def started(command: list[str], directory: Path) -> Iterator[subprocess.Popen[bytes]]:
    with open(directory / "out", "wb") as out, open(directory / "errors", "wb") as errors:
        process = subprocess.Popen(
            command,
            cwd=directory,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=errors,
            start_new_session=True,
        )
    try:
        yield process
        process.wait(TIMEOUT)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def outcome(process: subprocess.Popen[bytes], directory: Path, output: bytes | None = None) -> Outcome:
    output = (directory / "out").read_bytes() if output is None else output
    return Outcome(process.returncode, output, (directory / "errors").read_text(errors="replace"))


def run(command: list[str], directory: Path) -> Outcome:
    with started(command, directory) as process:
        pass
    return outcome(process, directory)


def prose(seed: int, lines: int) -> str:
    draw = random.Random(seed)
    words = ["".join(draw.choices("etaoinshrdlucmfw", k=draw.randint(2, 9))) for _ in range(3000)]
    return "".join(" ".join(draw.choices(words, k=9)) + "\n" for _ in range(lines))


PYTHON = """
import collections, json, re, sys, zlib
from concurrent.futures import ThreadPoolExecutor
def work(seed):
    rows = [{"id": i, "name": f"user{i * seed % 9973}", "tags": [str(i % 7), "x" * (i % 900)]} for i in range(2000)]
    text = json.dumps(rows)
    names = collections.Counter(re.findall(r"user\\d+", text))
    return sorted(json.loads(text), key=lambda row: row["name"]), zlib.crc32(repr(names.most_common(9)).encode())
with ThreadPoolExecutor(2) as pool:
    results = list(pool.map(work, range(1, int(sys.argv[1]) + 1)))
print([(rows[77]["id"], digest) for rows, digest in results])
"""

PERL = r"""
my (%index, $sum);
for my $i (1 .. 7000 * $ARGV[0]) {
    my $line = join " ", map { "w" . ($i * $_ % 50021) } 3, 7;
    push @{ $index{$1}{ $i % 3 } }, "line $i" if $line =~ /^(\w+) /;
    delete $index{"w" . ($i * 11 % 50021)} if $i % 4 == 0;
}
$sum = ($sum * 31 + length join ",", map { @$_ } values %{ $index{$_} }) % 1000003 for sort keys %index;
print scalar(keys %index), " $sum\n";
"""

LUA = """
local function tree(depth) return depth == 0 and {} or {tree(depth - 1), tree(depth - 1)} end
local function count(node) return node[1] and 1 + count(node[1]) + count(node[2]) or 1 end
local scale = tonumber(arg[1])
local kept, sum = {}, 0
for round = 1, scale do
    kept[round % 20] = tree(13)
    local words = {}
    for i = 1, 5000 do words[i] = ("%d:%s"):format(i * round, ("x"):rep(i % 60)) end
    sum = sum + count(kept[round % 20]) + #table.concat(words, " ")
end
print(sum)
"""

SQL = """
CREATE TABLE items(id INTEGER PRIMARY KEY, name TEXT, kind INT);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
    INSERT INTO items SELECT i, printf('%x-%.*c', i * 7919 % 100003, i % 90, 'y'), i % 101 FROM n;
CREATE INDEX by_name ON items(name);
UPDATE items SET name = upper(name) || kind WHERE id % 3 = 0;
SELECT kind, count(DISTINCT name), length(group_concat(name)) FROM items GROUP BY kind;
SELECT count(*) FROM items a JOIN items b ON a.name = b.name;
"""


def python(prefix: list[str], scale: int, directory: Path) -> Outcome:
    return run([*prefix, "/usr/bin/python3", "-c", PYTHON, str(scale)], directory)


def python_on_malloc(prefix: list[str], scale: int, directory: Path) -> Outcome:
    """Python as a rule keeps small objects in memory that it maps itself."""
    return python(["env", "PYTHONMALLOC=malloc", *prefix], scale, directory)


def perl(prefix: list[str], scale: int, directory: Path) -> Outcome:
    return run([*prefix, "perl", "-e", PERL, str(scale)], directory)


def lua(prefix: list[str], scale: int, directory: Path) -> Outcome:
    (directory / "trees.lua").write_text(LUA)
    return run([*prefix, "lua5.4", "trees.lua", str(scale)], directory)


def sqlite(prefix: list[str], scale: int, directory: Path) -> Outcome:
    return run([*prefix, "sqlite3", ":memory:", SQL.format(rows=3000 * scale)], directory)


def git(prefix: list[str], scale: int, directory: Path) -> Outcome:
    lines = prose(1, 400).splitlines(keepends=True)
    history = []
    for number in range(30 * scale):
        lines[number * 37 % 400] = f"change {number}\n"
        text = "".join(lines)
        history.append(
            f"commit refs/heads/main\ncommitter A <a@example.com> {number + 10**9} +0000\ndata 1\nx\n"
            f"M 644 inline d{number % 7}/f{number % 23}\ndata {len(text)}\n{text}\n"
        )
    subprocess.run(["git", "init", "-q", "--bare", "repo"], cwd=directory, check=True)
    subprocess.run(
        ["git", "fast-import", "--quiet"], cwd=directory / "repo", input="".join(history).encode(), check=True
    )
    return run([*prefix, "git", "-C", "repo", "log", "--patch", "--stat", "--histogram", "main"], directory)


def xz(prefix: list[str], scale: int, directory: Path) -> Outcome:
    (directory / "text").write_text(prose(2, 1200 * scale))
    return run([*prefix, "xz", "-T2", "-4", f"--block-size={scale * 16}KiB", "-c", "text"], directory)


def cxx(prefix: list[str], scale: int, directory: Path) -> Outcome:
    return run([*prefix, str(BUILD / "tests/preload/with_cxx"), str(9000 * scale)], directory)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def await_listener(port: int, server: subprocess.Popen[bytes]) -> bool:
    deadline = time.monotonic() + TIMEOUT
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return True
        time.sleep(0.005)
    return False


def redis(prefix: list[str], scale: int, directory: Path) -> Outcome:
    """Twenty clients, then a script, and a snapshot by a forked child."""
    port = free_port()
    # Its name makes it the server. The package that has that name would start a service.
    (directory / "redis-server").symlink_to("/usr/bin/redis-check-rdb")
    server = [
        "./redis-server",
        "--bind",
        "127.0.0.1",
        "--port",
        str(port),
        "--save",
        "",
        "--enable-debug-command",
        "yes",
    ]
    script = (
        f"for i = 1, {1000 * scale} do redis.call('hset', 'h' .. i % 5000, i, string.rep('v', i % 200)) "
        "redis.call('zadd', 'z', i % 977, i) end"
    )
    load = [
        "-c",
        "20",
        "-P",
        "16",
        "-n",
        str(1500 * scale),
        "-r",
        "100000",
        "-d",
        "100",
        "-t",
        "set,lpush,sadd,lpop",
    ]
    requests = [["flushall", "async"], ["eval", script, "0"], ["bgsave"], ["debug", "digest"], ["dbsize"]]
    answers = b""
    with started([*prefix, *server], directory) as process:
        if await_listener(port, process):
            commands = [["redis-benchmark", "-p", str(port), *load]]
            commands += [
                ["redis-cli", "-p", str(port), *each] for each in [*requests, ["shutdown", "nosave"]]
            ]
            results = [subprocess.run(command, capture_output=True, timeout=TIMEOUT) for command in commands]
            answers = b"".join(b"%d %s" % (result.returncode, result.stdout) for result in results[1:])
            answers += b"%d" % results[0].returncode
    return outcome(process, directory, answers)


NGINX = """
daemon off; worker_processes 2; pid pid; error_log stderr;
events {{}}
http {{
    access_log off; gzip on; gzip_types *;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{
        listen 127.0.0.1:{port};
        location /files/ {{ alias {directory}/; }}
        location / {{ proxy_pass http://127.0.0.1:{port}/files/; }}
    }}
}}
"""


def nginx(prefix: list[str], scale: int, directory: Path) -> Outcome:
    """Two workers compress files for eight clients, through a proxy."""
    port = free_port()
    directory.chmod(0o755)
    (directory / "nginx.conf").write_text(NGINX.format(port=port, directory=directory))
    for number in range(4):
        (directory / f"page{number}").write_text(prose(number, 40 + 150 * number))

    def client(number: int) -> bytes:
        digest = hashlib.sha256()
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)
        for request in range(4 * scale):
            connection.request("GET", f"/page{(number + request) % 4}", headers={"Accept-Encoding": "gzip"})
            response = connection.getresponse()
            assert response.status == 200
            digest.update(response.read())
        connection.close()
        return digest.digest()

    answers = b""
    with started(
        [*prefix, "/usr/sbin/nginx", "-p", str(directory), "-c", "nginx.conf", "-e", "stderr"], directory
    ) as process:
        if await_listener(port, process):
            with ThreadPoolExecutor(8) as clients:
                answers = b"".join(clients.map(client, range(8)))
            os.kill(int((directory / "pid").read_text()), signal.SIGQUIT)
    return outcome(process, directory, answers)


Work = Callable[[list[str], int, Path], Outcome]

# With the file that each needs.
PROGRAMS: dict[str, tuple[Work, str]] = {
    "python": (python, "/usr/bin/python3"),
    "python-malloc": (python_on_malloc, "/usr/bin/python3"),
    "perl": (perl, "perl"),
    "lua": (lua, "lua5.4"),
    "sqlite": (sqlite, "sqlite3"),
    "git": (git, "git"),
    "xz": (xz, "xz"),
    "c++": (cxx, str(BUILD / "tests/preload/with_cxx")),
    "redis": (redis, "/usr/bin/redis-check-rdb"),
    "nginx": (nginx, "/usr/sbin/nginx"),
}
