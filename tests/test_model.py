import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import inbounds
from inbounds.files.storage import read_tensors, write_tensors
from inbounds.generator.file import MODEL_VERSION
from tests.helpers import Counted, disc, in_disc, orders_table, python, tiny_fit


def test_samples_have_the_columns_and_types_of_the_data(orders):
    for n in (0, 1, 300):
        assert orders.sample(n).dtypes.equals(orders_table(5).dtypes)
    made = orders.sample(2_000, 0)
    assert (made.low <= made.high).all()
    assert made.kind.value_counts(normalize=True).min() > 0.25


def test_a_seed_repeats_and_no_seed_differs(orders):
    assert orders.sample(20, seed=3).equals(orders.sample(3_000, seed=3).head(20))
    assert not orders.sample(20).equals(orders.sample(20))


def test_checked_sampling_returns_exactly_n_and_wastes_no_calls(plain_disc):
    checker = Counted(in_disc)
    rows = plain_disc.sample(1_500, 0, valid=checker)
    assert (
        len(rows) == in_disc(rows).sum() == in_disc(np.concatenate(checker.batches)).sum() == 1_500
    )


def test_hopeless_sampling_stops_and_keeps_what_it_found(plain_disc):
    checker = Counted(lambda x: x[:, 0] > 0.95)
    with pytest.raises(inbounds.SamplingError, match="acceptance rate") as raised:
        plain_disc.sample(500, 0, valid=checker)
    assert checker.rows == 11_000
    assert (raised.value.rows[:, 0] > 0.95).sum() == round(raised.value.acceptance * 11_000) > 0


def test_conditions_are_held_and_steer_the_other_columns(orders):
    checker = Counted(lambda rows: rows.kind == "B")
    made = orders.sample(300, 0, given={"kind": "B", "low": 15.123}, valid=checker)
    assert checker.rows == 300
    assert (made.low == 15.123).all()
    assert 15.123 <= made.high.min() <= made.high.median() < 19
    assert orders.sample(300, 0, given={"kind": "A"}).high.median() < 10
    with pytest.warns(inbounds.InboundsWarning, match="far outside"):
        orders.sample(1, given={"low": -50})
    for given, cause in [
        ({"kind": "D"}, "no category 'D'"),
        ({"high": 3}, "not a condition"),
        ({"low": "x"}, "number"),
    ]:
        with pytest.raises(inbounds.InboundsError, match=cause):
            orders.sample(1, given=given)


def test_a_saved_model_gives_the_same_rows_in_another_process(auto_disc, orders, tmp_path):
    models = {"a": auto_disc[0], "b": orders}
    for name, model in models.items():
        model.save(tmp_path / name)
    code = "import inbounds\nfor name in 'ab': m = inbounds.load(name); print(m.sample(4, 1), m.summary())"
    assert python("-c", code, cwd=tmp_path) == "".join(
        f"{m.sample(4, 1)} {m.summary()}\n" for m in models.values()
    )


def test_a_model_moves_whole_to_another_device(auto_disc, tmp_path):
    auto_disc[0].save(tmp_path / "m")
    sampler = inbounds.load(tmp_path / "m", device="meta")._sampler
    states, _ = sampler.start(5, torch.Generator(), None)
    assert (
        sampler.flow.finish(states).device.type
        == sampler.surrogate(sampler.features(disc(5))).device.type
        == "meta"
    )


def test_a_bad_model_file_names_its_cause(plain_disc, tmp_path):
    plain_disc.save(tmp_path / "good")
    raw = (tmp_path / "good").read_bytes()
    (tmp_path / "cut").write_bytes(raw[:-100])
    (tmp_path / "flipped").write_bytes(raw[:-100] + bytes([raw[-100] ^ 1]) + raw[-99:])
    torch.save({"a": 1}, tmp_path / "pickle")
    safetensors.torch.save_file({"a": torch.zeros(1)}, tmp_path / "foreign")
    write_tensors(
        tmp_path / "newer",
        "inbounds model",
        99,
        *read_tensors(tmp_path / "good", "inbounds model", MODEL_VERSION),
    )
    causes = {
        "cut": "truncated",
        "flipped": "checksum",
        "pickle": "not an inbounds",
        "foreign": "not an inbounds",
        "newer": "Upgrade",
        "none": "no file",
    }
    for name, cause in causes.items():
        with pytest.raises(inbounds.InboundsError, match=cause):
            inbounds.load(tmp_path / name)


class Shift(torch.nn.Module):
    def __init__(self, by):
        super().__init__()
        self.by = torch.nn.Parameter(torch.tensor(by))

    def forward(self, x, t):
        return self.by.expand_as(x)


def test_a_pretrained_network_skips_stage_one_and_survives_saving(tmp_path):
    net, data = Shift([5.0, -5.0]), torch.randn(500, 2) + torch.tensor([5.0, -5.0])
    settings = inbounds.Settings(
        network=net, pretrained=True, constraint_steps=5, second_order=False
    )
    model = tiny_fit(
        data, lambda x: x[:, 0] < 7, method="fm-re", max_queries=2_000, settings=settings
    )
    assert model._sampler.flow.plain.by.tolist() == net.by.tolist() == [5, -5]
    assert model.sample(2_000, 0).mean(0).tolist() == pytest.approx([5, -5], abs=0.1)
    model.save(tmp_path / "m")
    assert torch.equal(
        inbounds.load(tmp_path / "m", network=Shift([0.0, 0.0])).sample(9, 0), model.sample(9, 0)
    )
    with pytest.raises(inbounds.InboundsError, match="network="):
        inbounds.load(tmp_path / "m")


def test_the_default_dtype_changes_no_row(auto_disc, tmp_path):
    expected, seen = auto_disc[0].sample(9, 0), []
    auto_disc[0].save(tmp_path / "m")
    torch.set_default_dtype(torch.float64)
    try:
        assert np.array_equal(auto_disc[0].sample(9, 0), expected)
        assert np.array_equal(inbounds.load(tmp_path / "m").sample(9, 0), expected)
        tiny_fit(disc(40), lambda x: seen.append(torch.ones(1).dtype) or in_disc(x), method="fm")
        assert {torch.get_default_dtype(), *seen} == {torch.float64}
    finally:
        torch.set_default_dtype(torch.float32)


def test_checked_sampling_counts_the_repeats_after_an_error(plain_disc):
    checker = Counted(lambda x: in_disc(x) if (x[:, 0] < 0.8).all() else 1 / 0)
    with pytest.raises(inbounds.SamplingError):
        plain_disc.sample(
            500, 0, valid=inbounds.Checker(checker, on_error="invalid"), max_queries=200
        )
    assert checker.rows == 200


def test_an_interrupt_keeps_the_rows_that_were_paid_for(plain_disc):
    def impatient(x):
        if checker.rows > 100:
            raise KeyboardInterrupt
        return in_disc(x)

    checker = Counted(impatient)
    with pytest.raises(KeyboardInterrupt) as raised:
        plain_disc.sample(500, 0, valid=checker)
    paid = np.concatenate(checker.batches[:-1])
    assert np.array_equal(raised.value.rows, paid[in_disc(paid)])


def test_each_row_of_conditions_gives_its_own_row(orders):
    wanted = pd.DataFrame({"kind": ["B", "A", "B"], "low": [15.5, 2.25, 11.0]}, index=[9, 3, 5])
    for given in (wanted, wanted.to_dict("list"), wanted.to_dict("records")):
        assert orders.sample(given=given, seed=0)[list(wanted)].equals(
            wanted.reset_index(drop=True)
        )
    assert orders.sample(3, given=wanted.low, valid=lambda rows: rows.rush).query(
        "rush"
    ).low.tolist() == [15.5, 2.25, 11]
    assert orders.sample(4, given=wanted.iloc[1]).low.tolist() == [2.25] * 4
    ranged = orders.sample(200, 0, given={"kind": "A", "low": (3, 6)})
    assert ranged.low.between(3, 6).all() and ranged.low.nunique() > 20
    for n, given, cause in [
        (2, wanted, "n cannot be 2"),
        (1, {"low": "40..50"}, "Widen"),
        (1, "B", "takes a dict"),
    ]:
        with pytest.raises(inbounds.InboundsError, match=cause):
            orders.sample(n, given=given)
