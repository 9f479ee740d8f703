import json

import numpy as np
import pytest
import torch

from semiblind import InputError, PowerLawPSF, load_psf
from semiblind.imaging.psf.kernels import as_psf
from tests.imaging.reference import l1, power_law

# As users have stored it. Every later release must open this text.
VERSION_1 = """{
  "format": "semiblind-psf",
  "format_version": 1,
  "model": "power_law",
  "support": [12, 16],
  "boundary": "zero",
  "pixel_size": {"value": 1.5, "unit": "arcsec"},
  "parameters": {"alpha": 0.75, "beta": [2.5, 3.0]},
  "covariance": [[0.0001, 0, 0], [0, 0.04, 0.01], [0, 0.01, 0.09]],
  "kernel": null
}
"""


@pytest.mark.parametrize(
    "content",
    [
        VERSION_1.encode(),
        VERSION_1.encode("utf-8-sig"),
        VERSION_1.replace("\n", "\r\n").encode("utf-16"),
        VERSION_1.replace('"alpha"', '"Alpha"').replace("zero", "ZERO").encode(),
    ],
)
def test_version_1_opens_whole_however_it_was_saved(tmp_path, content):
    (tmp_path / "psf.json").write_bytes(content)
    psf = load_psf(tmp_path / "psf.json")
    assert l1(psf, power_law((12, 16), 0.75, [2.5, 3])) < 1e-14
    assert (psf.boundary, psf.pixel_size) == ("zero", (1.5, "arcsec"))
    np.testing.assert_allclose(psf.stderr["beta"], [0.2, 0.3])


@pytest.mark.parametrize(
    "psf",
    [
        PowerLawPSF((9, 12), ellipticity=(0.1, 0.2), core_width=0.6, known_kernel=np.eye(3) + 1),
        as_psf(np.ones((3, 4, 5))),
    ],
)
def test_a_round_trip_loses_nothing(tmp_path, psf):
    psf.save(tmp_path / "psf.json")
    loaded = load_psf(tmp_path / "psf.json")
    assert type(loaded) is type(psf)
    torch.testing.assert_close(loaded(), psf(), rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "other"}, "not a PSF"),
        ({"format_version": 3}, "upgrade"),
        ({"support": [10**6, 10**6]}, "limit"),
        ({"support": None}, "support is None"),
        ({"boundry": "zero"}, "'boundry'"),
        ({"parameters": {"alpha": 0.7}}, "lacks 'beta'"),
        ({"parameters": {"alpha": "0,7", "beta": [2]}}, 'alpha is "0,7"'),
        ({"parameters": {"alpha": True, "beta": [2]}}, "alpha is true"),
        ({"pixel_size": 0.6}, "pixel_size is not a table"),
        ({"format_version": "1"}, "plain number"),
        ({"covariance": [[1]]}, "covariance"),
        ({"kernel": {"shape": [2, 2], "float64_base64": "AAAA"}}, "do not fill"),
    ],
)
def test_a_damaged_file_gets_its_cause_named(tmp_path, change, cause):
    (tmp_path / "psf.json").write_text(json.dumps(json.loads(VERSION_1) | change))
    with pytest.raises(InputError, match=cause):
        load_psf(tmp_path / "psf.json")


def test_a_cut_file_gets_its_line_named(tmp_path):
    (tmp_path / "psf.json").write_text(VERSION_1[:90])
    with pytest.raises(InputError, match=r"not JSON.*line 5"):
        load_psf(tmp_path / "psf.json")
