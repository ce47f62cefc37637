"""Fits a sweep of sparse logistic models to the Wisconsin breast cancer data, and plots it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import jaxscl

X, y = load_breast_cancer(return_X_y=True)
X, X_test, y, y_test = train_test_split(X, 2.0 * y - 1, random_state=0)
X, X_test = (X - X.mean(0)) / X.std(0), (X_test - X.mean(0)) / X.std(0)


def logistic(w, X, y):
    return jax.nn.softplus(-y * (X @ w)).mean()


@jaxscl.self_concordant_like(M_f=jnp.linalg.norm(X, axis=1).max())
def loss(w):
    return logistic(w, X, y)


strengths = jnp.geomspace(0.3, 0.001, 12)
x0 = jnp.zeros(X.shape[1])
sweep = jax.vmap(lambda s: jaxscl.prox_gradient(loss, jaxscl.prox.l1(s), x0))(strengths)
held_out = jax.vmap(lambda w: logistic(w, X_test, y_test))(sweep.x)

print("strength  nonzeros  held-out loss  steps  status")
for s, w, score, steps, status in zip(
    strengths, sweep.x, held_out, sweep.num_steps, sweep.status.tolist(), strict=True
):
    print(f"{s:8.4f}  {(w != 0).sum():8d}  {score:13.4f}  {steps:5d}  {jaxscl.Status(status).name}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogx(strengths, sweep.x)
left.set(xlabel="L1 strength", ylabel="coefficient")
right.semilogx(strengths, held_out, "o-")
right.set(xlabel="L1 strength", ylabel="held-out loss")
figure.savefig("quickstart.png", dpi=120)
print("Saved quickstart.png")
