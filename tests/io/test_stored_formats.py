"""Files that users keep. Those in tests/fixtures were written by the first release, and must open for good."""

import shutil

import numpy as np
import pytest
import torch
from helpers import FIXTURES, randomise

from sitreg_monai import InputError, InputWarning, Registration, load_model
from sitreg_monai.io.files import replacing, write_csv
from sitreg_monai.io.models import Model, Preprocessing
from sitreg_monai.networks import SITReg
from sitreg_monai.ops import identity_grid
from sitreg_monai.tools.save_model import save_model

EXPECTED = np.load(FIXTURES / "expected_v1.npz")


@pytest.mark.parametrize(
    ("name", "fields"),
    [("model_v1.pt", EXPECTED["fields"]), ("model_v1_decoder.pt", np.load(FIXTURES / "expected_v1_decoder.npy"))],
)
def test_a_version_1_model_gives_what_it_gave(name, fields):
    model = load_model(FIXTURES / name)
    assert (model.preprocessing.spacing, model.preprocessing.prealign) == (4, "centre")
    pair = (identity_grid([20, 24], torch.empty(0)) / 3).sin()
    np.testing.assert_allclose(model.network(pair).detach(), fields, atol=3e-3)


@pytest.mark.parametrize("kind", ["guided", "symnet", "clapirn", "icon"])
def test_each_later_kind_of_network_gives_what_it_gave(kind):
    pair = (identity_grid([20, 24], torch.empty(0)) / 3).sin()
    fields = load_model(FIXTURES / f"model_v1_{kind}.pt").network(pair).detach()
    np.testing.assert_allclose(fields, np.load(FIXTURES / "expected_v1_kinds.npz")[kind], atol=3e-3)


def test_a_version_1_transform_gives_what_it_gave():
    registration = Registration.load(FIXTURES / "transform_v1.npz")
    np.testing.assert_allclose(registration.apply_to_points(EXPECTED["points"]), EXPECTED["mapped"], atol=1e-6)
    np.testing.assert_allclose(
        registration.apply_to_points(EXPECTED["mapped"], inverse=True), EXPECTED["points"], atol=1e-6
    )


def test_a_version_2_transform_keeps_its_thin_plate_spline_and_its_numerical_inverse():
    registration = Registration.load(FIXTURES / "transform_v2.npz")
    fixed, moving = [[5, 4], [2, 2]], [[5, 4], [2.5, 1.7]]
    np.testing.assert_allclose(registration.apply_to_points(fixed, inverse=True), moving, atol=1e-6)
    np.testing.assert_allclose(registration.apply_to_points(moving), fixed, atol=1e-3)


def test_a_model_file_is_a_plain_state_dict_that_describes_itself(tmp_path):
    network = randomise(SITReg(2, channels=[4, 4], head_channels=[0, 6], affine_channels=4))
    model = Model(network, Preprocessing(spacing=2, window=[-1024, 0]), "CC0")
    save_model(model, tmp_path / "m.pt")
    SITReg(**network.architecture).load_state_dict(torch.load(tmp_path / "m.pt", weights_only=True))
    loaded = load_model(tmp_path / "m.pt")
    assert (loaded.digest(), loaded.terms) == (model.digest(), "CC0")


def edited(change):
    def damage(path):
        state = torch.load(path)
        change(state)
        torch.save(state, path)

    return damage


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path)["heads.0.comparison.hidden.weight"].numpy().tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path: torch.save(torch.nn.Linear(2, 2), path), "other than plain weights"),
        (lambda path: torch.save(torch.nn.Linear(2, 2).state_dict(), path), "does not describe its architecture"),
        (edited(lambda state: state.popitem()), "do not fit the network: Missing key"),
        (edited(lambda state: state["encoder.levels.0.0.bias"].fill_(np.nan)), "not finite"),
        (edited(lambda state: state._metadata["sitreg_monai"].update(version=99)), "version 99"),
    ],
)
def test_a_damaged_or_foreign_model_is_refused(tmp_path, damage, cause):
    damage(shutil.copyfile(FIXTURES / "model_v1.pt", tmp_path / "m.pt"))
    with pytest.raises(InputError, match=rf"m\.pt: .*{cause}"):
        load_model(tmp_path / "m.pt")


def test_a_damaged_transform_is_refused(tmp_path):
    (tmp_path / "t.npz").write_bytes((FIXTURES / "transform_v1.npz").read_bytes()[:-200])
    with pytest.raises(InputError, match=r"t\.npz: cannot be read"):
        Registration.load(tmp_path / "t.npz")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def fail():
        with replacing(tmp_path / "a") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_text_stays_text_in_csv(tmp_path):
    write_csv(tmp_path / "a.csv", [{"id": "=1+1", "x": -1.5}, {"id": "ü", "x": np.nan}], ["id", "x"])
    assert (tmp_path / "a.csv").read_bytes() == "id,x\r\n'=1+1,-1.5\r\nü,\r\n".encode("utf-8-sig")


def test_a_version_2_model_gives_what_it_gave_and_names_its_transforms():
    with pytest.warns(InputWarning, match="through ScaleIntensityd"):
        network = load_model(FIXTURES / "model_v2.pt").network
    pair = (identity_grid([20, 24], torch.empty(0)) / 3).sin()
    np.testing.assert_allclose(network(pair).detach(), EXPECTED["fields"], atol=3e-3)


def test_a_loaded_network_keeps_its_preprocessing_and_terms_when_it_is_saved_again(tmp_path):
    save_model(SITReg(2), tmp_path / "a.pt", spacing=np.float32(2), window=np.array([0, 9]), terms="CC BY-NC.")
    save_model(
        torch.nn.DataParallel(load_model(tmp_path / "a.pt").network), tmp_path / "b.pt", prealign="rigid", terms="Ours."
    )
    again = load_model(tmp_path / "b.pt")
    assert again.preprocessing == Preprocessing(prealign="rigid", spacing=2, window=[0, 9])
    assert again.terms == "CC BY-NC. Ours."


def test_saving_refuses_what_would_be_lost(tmp_path):
    class Changed(SITReg):
        pass

    save_model(SITReg(2), tmp_path / "a.pt")
    with pytest.raises(InputError, match="exists already"):
        save_model(SITReg(2), tmp_path / "a.pt")
    for network in (Changed(2), torch.nn.Linear(2, 2)):
        with pytest.raises(InputError, match=f"but not {type(network).__name__}"):
            save_model(network, tmp_path / "b.pt")


def test_a_model_file_states_whether_it_is_general(tmp_path):
    searching = {"channels": (4, 8), "head_channels": (0, 8), "search_radii": (0, 1), "guided": True}
    save_model(SITReg(2, **searching), tmp_path / "own.pt", prealign="affine")
    save_model(SITReg(2), tmp_path / "general.pt", is_general=True)
    save_model(load_model(tmp_path / "general.pt").network, tmp_path / "copy.pt")
    assert [load_model(tmp_path / f"{x}.pt").is_general for x in ("own", "general", "copy")] == [False, True, True]
    assert load_model("general").is_general  # from before files stated it
