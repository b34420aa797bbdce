"""`MPCLayer` against torch's own checks, and against a layer that unrolls the Riccati recursion."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

from nuvcontrol import Binary, Box, Laplace, LinearSystem, NonlinearSystem, Problem, Quadratic

torch = pytest.importorskip("torch")
from nuvcontrol.torch import MPCLayer  # noqa: E402

CART = LinearSystem([[1, 0.3], [0, 0.9]], [0.05, 0.3], [1, 0])
LIMIT, AIM, EFFORT = Box(-1, 1), Quadratic(np.eye(2)), Quadratic(0.1)
STARTS = [[2.0, 0.3], [-0.3, 0.1], [0.5, -1.0]]


def regulator(system=CART, **priors):
    return Problem(system, [0, 0], 6, **{"inputs": [LIMIT, EFFORT], "states": [AIM]} | priors)


def leaf(value, dtype=torch.float64):
    return torch.tensor(np.array(value), dtype=dtype, requires_grad=True)


@pytest.mark.parametrize(
    "priors",
    [
        {},
        {"outputs": [Box(-0.1, 1.9, gamma=0.5)], "input_changes": [Laplace(0, 0.05), Box(-0.8, 0.8)]},
        {"inputs": [LIMIT, EFFORT, Binary(-0.5, 0.5)]},
    ],
    ids=["bounds", "soft", "binary"],
)
def test_gradcheck(priors):
    layer = MPCLayer(regulator(**priors))

    def plan(x0, A, B, C, w, last, factor, target, upper):
        parameters = {AIM: {"weight": factor @ factor.mT, "target": target}, LIMIT: {"upper": upper}}
        return layer(x0=x0, A=A, B=B, C=C, disturbance=w, previous_input=last, parameters=parameters)[:4]

    values = (
        STARTS,
        [CART.A],
        [CART.B],
        [CART.C],
        [[0.01, 0.02]],
        [[0.1]],
        [[[1, 0], [0.3, 0.5]]],
        [[0.1, 0]],
        [0.95],
    )
    assert torch.autograd.gradcheck(plan, [leaf(value) for value in values])


def test_gradcheck_on_a_nonlinear_plant():
    def swing(x, u, p):
        return [x[0] + 0.3 * x[1], x[1] + 0.3 * (u[0] - p[0] * np.sin(x[0]))]

    layer = MPCLayer(regulator(NonlinearSystem(swing, 2, 1, n_parameters=1), p=1))
    assert torch.autograd.gradcheck(lambda x0, p: layer(x0=x0, p=p)[:4], [leaf(STARTS), leaf([[0.8]])])


def test_it_agrees_with_another_layer():
    """mpc.pytorch minimises ½ τᵀ C τ for τ = (x, u), from the start on."""
    mpc = pytest.importorskip("mpc.mpc")
    x0, B, weights = leaf(STARTS), leaf([CART.B]), leaf([[1.0, 0.5]])
    ours = MPCLayer(regulator(states=[state := Quadratic([1, 1])]))
    ours = ours(x0=x0, B=B, parameters={state: {"weight": weights}}).u
    diagonal = torch.cat([2 * weights[0], torch.tensor([0.2], dtype=torch.float64)])
    cost = mpc.QuadCost(torch.diag(diagonal).repeat(7, 3, 1, 1), torch.zeros(7, 3, 3, dtype=torch.float64))
    plant = mpc.LinDx(torch.cat([torch.tensor(CART.A), B[0]], dim=1).repeat(6, 3, 1, 1))
    theirs = mpc.MPC(2, 1, 7, u_lower=-1.0, u_upper=1.0, lqr_iter=50, eps=1e-9)(x0, cost, plant)[1][
        :6
    ].transpose(0, 1)
    torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=0)
    seed = torch.linspace(-1, 2, 18, dtype=torch.float64).reshape(3, 6, 1)
    gradients = (torch.autograd.grad(u, [x0, B, weights], seed) for u in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_tensors_keep_their_type(dtype):
    x0, factor = leaf(STARTS, dtype), leaf([[[1.0], [0.5]]], dtype)
    plans = MPCLayer(regulator())(x0=x0, parameters={AIM: {"weight": factor @ factor.mT, "target": [[1, 0]]}})
    plans.cost.sum().backward()
    assert {each.dtype for each in (*plans[:6], x0.grad, factor.grad)} == {dtype}
    assert list(plans.status) == ["optimal"] * 3
    assert factor.grad.abs().min() > 0


def test_a_closed_loop_is_differentiated_through_all_its_steps():
    layer = MPCLayer(regulator())

    def loop(x, weight):
        for _ in range(4):
            x = layer(x0=x, parameters={EFFORT: {"weight": weight}}).x[:, 0]
        return x

    assert torch.autograd.gradcheck(loop, [leaf(STARTS), leaf([0.2])])


def test_smoothing_changes_only_the_backward_pass():
    found = []
    for smoothing in 0, 0.1:
        x0 = leaf([[3.0, 0]])
        u = MPCLayer(regulator(), smoothing=smoothing)(x0=x0).u[0, 0, 0]
        found.append((u.item(), torch.autograd.grad(u, x0)[0].norm().item()))
    assert found[0] == (-1, pytest.approx(0, abs=1e-12))
    assert found[1][0] == -1
    assert found[1][1] > 1e-3


class Actor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.target = MPCLayer(regulator()), torch.nn.Parameter(torch.ones(1, 2))
        self.aim = AIM

    def forward(self, x):
        return self.layer(x0=x, parameters={self.aim: {"target": self.target}}).u[:, 0]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_model_can_be_copied(duplicate):
    actor, x = Actor(), torch.tensor(STARTS)
    actor(x).sum().backward()
    other = duplicate(actor)
    other.zero_grad()
    other(x).sum().backward()
    assert torch.equal(other.target.grad, actor.target.grad)


def test_a_copy_of_a_layer_takes_the_priors_of_the_original():
    layer, values = MPCLayer(regulator()), {"parameters": {AIM: {"target": torch.ones(1, 2)}}}
    for other in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert torch.equal(other(**values).u, layer(**values).u)


def test_a_failed_row_spoils_no_gradient():
    x0 = leaf([[0.5, 0], [50, 0]])
    plans = MPCLayer(regulator(outputs=Box(-3, 3)))(x0=x0)
    with pytest.warns(UserWarning, match="zero for 1 of 2 rows"):
        plans.u.square().sum().backward()
    assert x0.grad[0].all()
    assert not x0.grad[1].any()


def test_nothing_else_imports_torch():
    code = "import sys, nuvcontrol; [getattr(nuvcontrol, name) for name in nuvcontrol.__all__]"
    assert subprocess.run([sys.executable, "-c", f"{code}; sys.exit('torch' in sys.modules)"]).returncode == 0
