"""Give a graph two leading batch axes, whatever operations it holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.shape import Shape

from bayesboot._pymc.program import Performed, has_fast_batch


class _Looped(Op):
    """An operation that PyTensor cannot batch, applied to one point after another."""

    def __init__(self, node: Any, batched: list[bool]) -> None:
        self.core, self.batched = Performed.of(node), batched
        self.results = [(v.dtype, v.type.shape) for v in node.outputs]

    def make_node(self, *inputs: Any) -> Any:
        shapes = [v.type.shape for v, batched in zip(inputs, self.batched, strict=True) if batched]
        lead = [1 if all(shape[axis] == 1 for shape in shapes) else None for axis in (0, 1)]
        outputs = [pt.tensor(dtype=t, shape=(*lead, *shape)) for t, shape in self.results]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Any, inputs: Sequence[Any], storage: Any) -> None:
        pairs = list(zip(inputs, self.batched, strict=True))
        lead = np.broadcast_shapes(*(a.shape[:2] for a, batched in pairs if batched))
        found = [
            self.core(*(a[i % a.shape[0], j % a.shape[1]] if b else a for a, b in pairs))
            for i, j in np.ndindex(lead)
        ]
        for cell, parts in zip(storage, zip(*found, strict=True), strict=True):
            cell[0] = np.reshape(parts, lead + np.shape(parts[0]))


def _lift_node(node: Any, operands: list[Any]) -> Sequence[Any]:
    if isinstance(node.op, OpFromGraph):  # a batch would loop over an inner graph
        return lift(node.op.inner_outputs, dict(zip(node.op.inner_inputs, operands, strict=True)))
    if isinstance(node.op, Shape) and None not in node.inputs[0].type.shape:
        return [pt.constant(np.array(node.inputs[0].type.shape, "int64"))]
    pairs = zip(operands, node.inputs, strict=True)
    batched = [getattr(new, "ndim", 0) > getattr(old, "ndim", 0) for new, old in pairs]
    if not any(batched):
        return node.op.make_node(*operands).outputs
    try:
        made = _vectorize_node(node.op, node, *operands)
        results = getattr(made, "outputs", made)
    except NotImplementedError:
        return _Looped(node, batched).make_node(*operands).outputs
    # PyTensor's own loop is slower, and refuses to broadcast an axis that happens to have length 1.
    op = getattr(results[0].owner, "op", None)
    if isinstance(op, Blockwise) and op.core_op == node.op and not has_fast_batch(op):
        return _Looped(node, batched).make_node(*operands).outputs
    return results


def lift(graphs: Sequence[Any], lifted: dict[Any, Any]) -> list[Any]:
    """The graphs with other inputs, which may have the two axes. Results may lack them."""
    # PyTensor infers some shapes from all of a node's ancestors, which takes quadratic time. So
    # each node is built on stand-ins for its operands, and they are joined up at the end.
    made, behind = dict(lifted), {}
    for node in io_toposort(list(lifted), list(graphs)):
        operands = [made.get(v, v) for v in node.inputs]
        for old, new in zip(node.outputs, _lift_node(node, operands), strict=True):
            made[old] = new
            if new.owner and getattr(new, "dtype", "").startswith(("float", "bool")):
                made[old] = new.type()
                behind[made[old]] = new
    results = [made.get(graph, graph) for graph in graphs]
    for node in io_toposort([], [*behind.values(), *results]):
        if any(v in behind for v in node.inputs):
            node.inputs[:] = [behind.get(v, v) for v in node.inputs]
    return [behind.get(result, result) for result in results]
