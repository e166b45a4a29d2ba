"""A damaged file is refused, wherever the damage is."""

import h5py
import numpy as np
import pytest
from support import ROOT

import aestan
from aestan import AestanWarning, InputError
from aestan.inverse.storage import Output, read_run
from aestan.storage.files import checkpoint_path
from aestan.storage.netcdf import read_record, to_bytes

FIXTURES = ROOT / "tests" / "fixtures"


def saved_again(name, path):
    if name.startswith("inverse"):
        Output(path).save(read_run(FIXTURES / name), {})
        return read_run
    path.write_bytes(to_bytes(read_record(FIXTURES / name)))
    return read_record


@pytest.mark.parametrize(
    "name", ["format-2-labelled.nc", "format-1-killed.nc.partial", "inverse-1.nc"]
)
def test_zeros_a_flipped_bit_or_a_lost_end_are_refused(name, folder):
    read = saved_again(name, path := folder / "fit.nc")
    whole = path.read_bytes()
    assert read(path)
    # The heap of texts, with zeros in it, would never let HDF5 return.
    places = [*range(0, len(whole), len(whole) // 40), whole.index(b"GCOL") + 16, len(whole) - 16]
    for at in places:
        zeroed, flipped = bytearray(whole), bytearray(whole)
        zeroed[at : at + 4096] = bytes(len(whole[at : at + 4096]))
        flipped[at] ^= 1
        for content in {bytes(zeroed), bytes(flipped), whole[: min(at, len(whole) - 17)]} - {whole}:
            path.write_bytes(content)
            with pytest.raises(InputError, match=r"fit\.nc .*damaged"):
                read(path)


def test_a_damaged_checkpoint_names_the_way_back(folder):
    saved_again("format-2.nc", path := folder / "fit.nc")
    checkpoint_path(path).write_bytes(path.read_bytes().replace(b"normal", b"cauchy"))
    with pytest.raises(InputError, match=r"partial is damaged.*go back to .*fit\.nc"):
        aestan.resume(path)


def test_a_file_that_another_program_added_to_opens_with_a_warning(folder):
    saved_again("format-2.nc", path := folder / "fit.nc")
    before = aestan.load(path).draws()
    with h5py.File(path, "r+") as file:
        file.create_group("predictions")
    with pytest.warns(AestanWarning, match="could not be checked"):
        np.testing.assert_array_equal(aestan.load(path).draws(), before)
