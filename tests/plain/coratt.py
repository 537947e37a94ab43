import torch

from tests.plain.layers import linear
from tests.plain.matrices import diagonal, exp, eye, log, triangle
from tests.plain.matt import attention_weights, matrices_of, weighted_sum


def tolerance(A):
    return 1e-12 if A.dtype == torch.float64 else 1e-4


def cor(P):
    scale = diagonal(P).rsqrt()
    return scale[..., :, None] * P * scale[..., None, :]


def off(X):
    return X - torch.diag_embed(diagonal(X))


def off_exp(S):
    D = torch.zeros_like(diagonal(S))
    for _ in range(2000):
        C = exp(S + torch.diag_embed(D))
        if diagonal(C).log().abs().max() < tolerance(S):
            break
        D = D - diagonal(C).log()
    return C


def scaled_log(C):
    x = torch.ones_like(diagonal(C))
    for _ in range(200):
        residual = (C @ x[..., None])[..., 0] - 1 / x
        step = torch.linalg.solve(C + torch.diag_embed(x**-2), residual)
        decrement = (step * residual).sum(-1, keepdim=True).detach().abs().sqrt()
        x = x - step / (1 + decrement)
        if (x * residual).abs().max() < tolerance(C):
            break
    return log(x[..., :, None] * C * x[..., None, :])


LOG = {"olm": lambda C: off(log(C)), "lsm": scaled_log}
EXP = {"olm": off_exp, "lsm": lambda S: cor(exp(S))}
PROJECT = {"olm": off, "lsm": lambda X: X - torch.diag_embed(X.sum(-1))}


def hom(C, M, geometry):
    return EXP[geometry](PROJECT[geometry](M.T @ LOG[geometry](C) @ M))


def steps(net, trials):
    """Every correlation matrix on the way, the last being the result."""
    X = cor(matrices_of(net, trials))
    matrices = [(1 - net.shrinkage) * X + net.shrinkage * eye(X)]
    Log, Exp = LOG[net.geometry], EXP[net.geometry]
    for block in net.blocks:
        S = block.maps.free - block.maps.free.mT
        Q, K, V = (
            hom(matrices[-1], M, net.geometry) for M in (eye(S) - S) @ torch.linalg.inv(eye(S) + S)
        )
        weights = attention_weights(Log(Q), Log(K), block.attention.residual)
        matrices += [Q, K, V, Exp(weighted_sum(weights, Log(V)))]
    return matrices


def coratt(net, trials):
    R = steps(net, trials)[-1]
    return linear(
        net.output, triangle(LOG[net.tangent_map](R) if net.tangent_map else R, 1).flatten(1)
    )
