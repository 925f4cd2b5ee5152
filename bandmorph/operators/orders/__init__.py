"""Orders on pixel vectors. Importing them needs only NumPy; a codec brings in the kernels."""

from bandmorph.operators.orders.base import Order
from bandmorph.operators.orders.custom import key_order
from bandmorph.operators.orders.graph import GraphOrder
from bandmorph.operators.orders.parsing import OrderLike, as_order, load_order

__all__ = ["GraphOrder", "Order", "OrderLike", "as_order", "key_order", "load_order"]
