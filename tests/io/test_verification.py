import shutil

import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import plfe
from plfe_pipeline.cli.main import main
from support.jobs import Job, contents, expected, source_values


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verify")
    result = Job(folder).build(source_values()).assign_coords(x=range(80))
    plfe.write(result.assign(eager=expected(source_values()).twice), folder / "out.zarr")
    return folder / "out.zarr"


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy.zarr")


def command(*args):
    return CliRunner().invoke(main, ["verify", *map(str, args)])


def test_land_is_not_damage(store):
    verdict = plfe.verify(store)
    assert (verdict.ok, verdict.stored, verdict.land) == (True, 21, 4)
    assert command(store).exit_code == 0
    assert command(store, "--quiet").output == ""


def test_each_file_is_checked(store):
    for name, data in contents(store).items():
        middle = len(data) // 2
        flipped = data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]
        for damage, word in ((flipped, "altered"), (data[:middle], "truncated"), (None, "missing")):
            (store / name).unlink(missing_ok=True)
            if damage:
                (store / name).write_bytes(damage)
            cut_manifest = name == "_plfe/zarr.json" and word == "truncated"
            assert plfe.verify(store).problems == {name: "altered" if cut_manifest else word}
        (store / name).write_bytes(data)


def test_edits_that_zarr_itself_would_accept_are_found(store):
    zarr.open_array(store / "twice")[50, 50] = 1.0
    zarr.open_array(store / "twice")[0, 0] = 1.0
    shutil.copy(store / "thrice/c/2/0", store / "thrice/c/2/1")
    problems = plfe.verify(store).problems
    assert problems.keys() == {"twice/c/0/0", "twice/c/2/2", "thrice/c/2/1"}
    assert problems["twice/c/0/0"] == "unexpected"
    result = command(store)
    assert result.exit_code == 1
    assert "thrice/c/2/1" in result.stdout


def test_any_reader_notices_a_damaged_chunk(store):
    shard = store / "twice/c/2/2"
    shard.write_bytes(shard.read_bytes()[:500] + b"damage" + shard.read_bytes()[506:])
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store).twice.load()


def test_what_plfe_did_not_write_is_not_called_whole(tmp_path):
    expected(source_values()).to_zarr(tmp_path / "other.zarr", consolidated=False)
    plfe.write(expected(source_values()), tmp_path / "out.nc")
    for name in ("other.zarr", "out.nc", "absent.zarr", "."):
        result = command(tmp_path / name)
        assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
