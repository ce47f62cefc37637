"""Ways to write a loss, each with what must be read from it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental import sparse

from jaxscl import losses

N, P, K = 12, 4, 3
_rng = np.random.default_rng(0)
X, X2, D = _rng.normal(size=(N, P)) + 1, _rng.normal(size=(N, 2)), np.diff(np.eye(P), axis=0)
y, labels, t = np.sign(_rng.normal(size=N)), np.arange(N) % K, _rng.random(N)
Y, mask = np.eye(K)[labels], np.array([1.0, 0.0, 2.0, 1.0])
w, W, v, b = np.zeros(P), np.zeros((P, K)), np.zeros(P + 1), np.zeros(K)
softplus, logsumexp = jax.nn.softplus, jax.nn.logsumexp


def fit(z):
    return softplus(-y * z).mean()


def softmax(z):
    return jnp.mean(logsumexp(z, axis=1) - jnp.sum(Y * z, axis=1))


def bcoo(matrix=X):
    with jax.ensure_compile_time_eval():
        return sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(matrix))


def bcsr():
    with jax.ensure_compile_time_eval():
        return sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(X))


@jax.custom_jvp
def own_rule(z):
    return jnp.log1p(jnp.exp(z))


own_rule.defjvps(lambda dz, _, z: dz * jax.nn.sigmoid(z))

# A sum over rows, with no intercept and nothing else.
PLAIN = {
    "@": (lambda w: fit(X @ w), w),
    "dot": (lambda w: fit(jnp.dot(X, w)), w),
    "einsum": (lambda w: fit(jnp.einsum("ij,j->i", X, w)), w),
    "transposed": (lambda w: fit(w @ jnp.asarray(X).T), w),
    "summed multiple": (lambda w: fit((X * w[None]).sum(1)), w),
    "summed transposed": (lambda w: fit((w[:, None] * X.T).sum(0)), w),
    "vmap": (lambda w: jax.vmap(lambda a, s: softplus(-s * (a @ w)))(X, y).mean(), w),
    "vmap of a sum": (lambda w: fit(jax.vmap(lambda a: jnp.sum(a * w))(X)), w),
    "where": (lambda w: jnp.where(y > 0, softplus(-X @ w), softplus(-(-X @ w))).sum(), w),
    "twice": (lambda w: jnp.mean(jnp.exp(X @ w) - t * (X @ w)), w),
    "both signs": (lambda w: jnp.where(y > 0, softplus(-w @ X.T), softplus(w @ X.T)).sum(), w),
    "batches": (lambda w: sum(softplus(-y[i::4] * (X[i::4] @ w)).sum() for i in range(4)), w),
    "sparse batches": (lambda w: sum(softplus(bcoo(X[i::4]) @ w).sum() for i in range(4)), w),
    "optax": (lambda w: optax.sigmoid_binary_cross_entropy(X @ w, y > 0).mean(), w),
    "optax huber": (lambda w: optax.huber_loss(X @ w, y).mean(), w),
    "clip": (lambda w: -jnp.log(jnp.clip(jax.nn.sigmoid(y * (X @ w)), 1e-9, 1)).sum(), w),
    "weights": (lambda w: t @ softplus(X @ w + t) / t.sum(), w),
    "inner product": (lambda w: (X @ w - y) @ (X @ w - y), w),
    "norm": (lambda w: jnp.linalg.norm(X @ w - y) ** 2, w),
    "jit": (jax.jit(jax.checkpoint(lambda w: fit(X @ w))), w),
    "own rule": (lambda w: own_rule(X @ w).sum(), w),
    "column": (lambda w: fit((X @ w.reshape(-1, 1)).ravel()), w),
    "mask": (lambda w: fit(X @ (mask * w)), w),
    "mask by where": (lambda w: fit(X @ jnp.where(mask > 0, w, 1.0)), w),
    "astype": (lambda w: fit(X @ w.astype(float)), w),
    "reversed": (lambda w: fit(X @ w[::-1]), w),
    "fixed coefficient": (lambda w: fit(X @ jnp.append(w, 1.0)), w[1:]),
    "concatenated": (lambda x: fit(X @ jnp.concatenate(x[::-1])), (w[:1], w[1:])),
    "stacked design": (lambda v: fit(jnp.column_stack([jnp.ones(N), X]) @ v), v),
    "blocks": (lambda x: fit(X @ x["a"] + t - X2 @ x["b"]), {"a": w, "b": w[:2]}),
    "one column": (lambda v: fit(v[0] * t + X @ v[1:]), v),
    "two sets": (lambda w: softplus(X[:7] @ w).mean() + softplus(-X[7:] @ w).mean(), w),
    "own map": (lambda w: fit(X @ w) + jnp.sum((D @ w) ** 2), w),
    "sequences": (lambda w: fit((X.reshape(3, 4, P) @ w).ravel()), w),
    "bcoo": (lambda w: fit(bcoo() @ w), w),
    "bcoo transposed": (lambda w: fit(w @ bcoo().T), w),
    "bcsr": (lambda w: fit(bcsr() @ w), w),
    "sparse and dense": (lambda x: fit(bcoo() @ x[0] + X2 @ x[1]), (w, w[:2])),
    "softmax": (lambda W: softmax(X @ W), W),
    "classes first": (lambda W: softmax(X @ W.T), W.T),
    "flat classes": (lambda x: softmax(X @ x.reshape(P, K)), W.ravel()),
    "reference class": (lambda W: softmax(X @ jnp.pad(W, ((0, 0), (1, 0)))), W[:, 1:]),
    "picked": (lambda W: -jnp.log(jax.nn.softmax(X @ W)[np.arange(N), labels]).mean(), W),
    "optax softmax": (
        lambda W: optax.softmax_cross_entropy_with_integer_labels(X @ W, labels).mean(),
        W,
    ),
    "many targets": (lambda W: jnp.sum((X @ W - Y) ** 2), W),
}
WITH_INTERCEPT = {
    "first": (lambda v: fit(X @ v[1:] + v[0]), v),
    "subtracted": (lambda v: jnp.sum((y - v[-1] - X @ v[:-1]) ** 2), v),
    "opposed": (lambda x: fit(X @ x[0] - 3 * x[1]), (w, 0.0)),
    "offset": (lambda x: jnp.exp(x["b"] + jnp.log(t) + X @ x["w"]).sum(), {"b": 0.0, "w": w}),
    "for each class": (lambda x: softmax(X @ x[1].T + x[0][None]), (b, W.T)),
}
WITH_A_TERM_IN_X = {
    "ridge": (lambda w: fit(X @ w) + 0.5 * 0.1 * w @ w, w),
    "ridge on the intercept": (lambda v: fit(X @ v[1:] + v[0]) + jnp.sum(v**2), v),
    "tilt": (lambda w: softplus(X @ w).sum() - (t @ X) @ w, w),
    "differences": (lambda w: fit(X @ w) + jnp.sum(jnp.diff(w) ** 2), w),
    "map and intercept": (lambda v: fit(X @ v[1:] + v[0]) + jnp.sum((D @ v[1:]) ** 2), v),
    "spare coordinate": (lambda v: fit(X @ v[1:]) + jnp.cosh(v[0] - 1), v),
    "classes and ridge": (lambda W: softmax(X @ W) + jnp.sum(W**2), W),
}
# Near misses: there is a matrix, but no term for each row.
COUPLED = {
    "mean": (lambda w: fit(X @ w - (X @ w).mean()), w),
    "cumsum": (lambda w: jnp.sum(jnp.log(jnp.cumsum(jnp.exp(X @ w))) - X @ w), w),
    "pairs": (lambda w: softplus((X @ w)[:, None] - (X @ w)[None]).sum(), w),
    "neighbours": (lambda w: softplus(jnp.diff(X @ w)).sum(), w),
    "root": (lambda w: jnp.linalg.norm(X @ w - y), w),
    "through A and directly": (lambda w: fit(X @ w + w[0]), w),
    "quadratic form": (lambda w: w @ (X.T @ X) @ w, w),
    "two affine values": (lambda x: fit((X @ x[0]) * (X2 @ x[1])), (w, w[:2])),
    "thresholds": (lambda x: softplus(x[1][labels] - X @ x[0]).sum(), (w, b)),
    "one intercept for all": (lambda x: jnp.sum((X @ x[0] + x[1] - Y) ** 2), (W, 0.0)),
    "scan after": (lambda w: jax.lax.scan(lambda c, z: (softplus(c + z), c), 0.0, X @ w)[0], w),
}
MAPPED = {
    "convolution": (lambda w: jnp.cosh(jnp.convolve(w, t[:3]) - 1).sum(), w),
    "fft": (lambda W: jnp.sum(jnp.abs(jnp.fft.fft2(W) - (1 + 2j)) ** 2), W),
    "gather": (lambda b: fit(b[labels]), b),
    "two sides": (lambda W: jnp.sum((X @ W @ Y.T - 1) ** 2), W),
    "shifted": (lambda w: fit(X @ (w - 1)), w),
    "tied": (lambda w: fit(X @ jnp.tile(w, 2)), w[:2]),
    "batched": (lambda W: jnp.exp(jnp.einsum("knp,pk->kn", X.reshape(K, -1, P), W)).sum(), W),
}
UNREAD = {
    "matrix of x": (lambda w: fit((X + w[None]) @ w), w),
    "non-linear first": (lambda w: fit(X @ jnp.exp(w)), w),
    "stop_gradient": (lambda w: fit(X @ jax.lax.stop_gradient(w)) + w @ w, w),
    "own rule first": (lambda w: fit(X @ own_rule(w)), w),
    "cond": (lambda w: fit(jax.lax.cond(t[0] > 0, lambda: X @ w, lambda: -X @ w)), w),
    "scan": (lambda w: fit(jax.lax.map(lambda a: a @ w, X)), w),
    "rounded": (lambda w: fit(X @ w.astype(jnp.bfloat16).astype(float)), w),
    "no product": (lambda w: jnp.cosh(w - 1).sum(), w),
}


def built_in_sums():
    dense, thin = losses.logistic(X, y), losses.squared(scipy.sparse.csr_array(X[:5]), t[:5])
    classes = losses.multinomial(X, labels, intercept=True, sample_weight=t)
    level = losses.poisson(X, labels, intercept=True, offset=t)
    return [
        3 * dense,
        dense + thin,
        0.5 * classes + 1,
        level + 2 * level,
        dense + (lambda w: w @ w),
    ]
