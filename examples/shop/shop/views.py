"""Places, shows and cancels orders."""

import json
from decimal import Decimal

from django.conf import settings
from django.db import transaction
from django.http import HttpRequest, JsonResponse
from django.urls import path
from django.views.decorators.http import require_POST

import dbnet

from .models import Line, Order

PRICE = Decimal("9.95")
net = dbnet.connect(settings.DBNET_URL)


def place(request: HttpRequest) -> JsonResponse:
    """Takes `{"1": 2}`, the quantity of each product. The new row is all that the net needs to start."""
    quantities = json.loads(request.body)
    with transaction.atomic():
        order = Order.objects.create(total=PRICE * sum(quantities.values()))
        Line.objects.bulk_create(Line(order=order, product_id=product, qty=qty) for product, qty in quantities.items())
    return JsonResponse({"order": order.pk})


def show(request: HttpRequest, order: int) -> JsonResponse:
    case = net.case(order=order)
    return JsonResponse({"rows": case.rows, "jobs": case.jobs, "steps": [firing.transition for firing in case.history]})


def cancel(request: HttpRequest, order: int) -> JsonResponse:
    try:
        net.fire("cancel", o=order)
    except dbnet.NotEnabled:
        return JsonResponse({"error": "this order is not open"}, status=409)
    return JsonResponse({"order": order})


urlpatterns = [
    path("orders", require_POST(place)),
    path("orders/<int:order>", show),
    path("orders/<int:order>/cancel", require_POST(cancel)),
]
