"""Writes the files of this folder with NumPy: made-up visits, in the forms that published sets have.

A visit is 60 packets, 0.05 s apart. In page 0 every fifth goes up, and in page 1 every sixth.
Sets hold two visits to each page. Sizes, where there are any, are 100 up and 1400 down.
"""
import pickle

import numpy as np

t = np.arange(1, 61) / 20
d = np.array([np.where(np.arange(60) % n == 0, 1, -1) for n in (5, 5, 6, 6)])
times = np.tile(t, (4, 1))
sizes = np.where(d > 0, 100, 1400)
y = np.array([0, 0, 1, 1])


def pad(a, value=0, front=False):
    width = [(0, 0)] * a.ndim
    width[min(1, a.ndim - 1)] = (10, 0) if front else (0, 10)
    return np.pad(a, width, constant_values=value)


def npz(name, *args, **arrays):
    np.savez_compressed(name, *args, **arrays)


X = pad(d * t)
triples = pad(np.stack([times, d, sizes], axis=2))

np.save("one-float32-big-endian", X[0].astype(">f4"))
np.save("one-nan", pad(d[0] * t, np.nan))
np.save("one-minus-one", pad(d[0] * t, -1))
np.save("one-front", pad(d[0] * t, front=True))
np.save("one-row", X[:1])
np.save("one-column", X[0].reshape(-1, 1))
np.save("one-wang", triples[0, :, :2])
np.save("one-wang-fortran", np.asfortranarray(triples[0, :, :2]))
np.save("one-transposed", triples[0, :, :2].T)
np.save("one-sized-triples", triples[0])
npz("one-sized-named", time_ms=np.arange(1, 61) * 50, size=sizes[0].astype("u2"), outgoing=d[0] > 0)
np.savetxt("one-nan.txt", pad(d[0] * t, np.nan), "%g")
np.savetxt("one-front.txt", pad(d[0] * t, front=True), "%g")
np.savetxt("one-minus-zero.txt", pad(d[0], -1) * pad(t), "%g")
np.savetxt("one-wang.txt", triples[0, :, :2], "%g")
np.savetxt("one-sized-triples.txt", triples[0], "%g", ",", header="time,direction,size")

np.savez("set-stored", X=X.astype("f4"), y=y.astype("u1"))
npz("set-positional", X, y)
npz("set-fortran", data=np.asfortranarray(X), labels=y.astype(">i2"))
npz("set-channel-last", X=X[:, :, None], y=y[:, None].astype(float))
npz("set-channel-first", X=X[:, None, :], y=np.eye(2)[y])
npz("set-split", X_train=X[:3], y_train=y[:3], X_test=X[3:], y_test=y[3:])
npz("set-two-arrays", time=pad(times, np.nan), direction=pad(d).astype("i1"), label=y)
npz("set-time-repeated", timestamps=pad(times, 3), directions=pad(d), y=y)
npz("set-direction-first", X=triples[:, :, 1::-1], y=y)
npz("set-sized-triples", X=triples, y=y)
npz("set-sized-fortran", X=np.asfortranarray(triples.transpose(0, 2, 1)), y=y)
npz("set-sized-signs", time=pad(times, -1), length=pad(d * sizes, -1), y=y)
npz("labels-text", X=X, y=np.array(["新闻/a", "新闻/a", "../é", "../é"]))
npz("labels-bytes", X=X, y=np.array([b"news", b"news", b"shop", b"shop"]))
npz("half-floats", X=pad(d * np.arange(1, 61) / 16).astype("f2"), y=y)
npz("extra-array", X=X, y=y, weights=np.ones(4))
npz("infinity", X=np.vstack([X[:3], np.where(X[3] == -2.5, np.inf, X[3])]), y=y)
npz("empty-row", X=X * np.array([[1], [0], [1], [1]]), y=y)

npz("bad-directions", data=pad(d).astype("i1"), labels=y)
npz("bad-signed-sizes", X=pad(d * sizes), y=y)
npz("bad-no-directions", X=pad(times), y=y)
npz("bad-object-labels", X=X, y=np.array(list("aabb"), dtype=object))
npz("bad-ragged", X=np.array([X[0, :3], X[1, :4]], dtype=object), y=y[:2])
npz("bad-label-count", X=X, y=y[:3])
npz("bad-several-labels", X=X, y=np.ones((4, 2)))
npz("bad-four-axes", X=np.ones((4, 2, 2, 9)), y=y)
np.save("bad-records", np.zeros(3, dtype=[("time", "f8"), ("size", "i4")]))
np.save("bad-dictionary", {"X": [1]})
np.savetxt("bad-matrix.txt", X, "%g")
for protocol in (0, 1, 5):
    with open(f"bad-pickle-{protocol}.pkl", "wb") as file:
        pickle.dump(X[0, :2], file, protocol)
