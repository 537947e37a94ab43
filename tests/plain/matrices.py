import torch


def matrix_function(A, function):
    values, vectors = torch.linalg.eigh((A + A.mT) / 2)
    return vectors @ torch.diag_embed(function(values)) @ vectors.mT


def log(A):
    return matrix_function(A, torch.log)


def exp(A):
    return matrix_function(A, torch.exp)


def diagonal(A):
    return A.diagonal(dim1=-2, dim2=-1)


def eye(A):
    return torch.eye(A.shape[-1], dtype=A.dtype)


def triangle(A, offset=0):
    rows, columns = torch.triu_indices(*A.shape[-2:], offset)
    return A[..., rows, columns]
