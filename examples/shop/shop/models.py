"""Plain models. The net moves an order from `new` to `paid` or `cancelled`."""

from django.db import models


class Product(models.Model):
    stock = models.PositiveIntegerField()


class Order(models.Model):
    status = models.CharField(max_length=10, default="new")
    total = models.DecimalField(max_digits=10, decimal_places=2)


class Line(models.Model):
    qty = models.PositiveIntegerField()
    reserved = models.BooleanField(default=False)
    order = models.ForeignKey(Order, models.PROTECT)
    product = models.ForeignKey(Product, models.PROTECT)


class Payment(models.Model):
    ref = models.CharField(max_length=40)
    at = models.DateTimeField()
    order = models.ForeignKey(Order, models.PROTECT)
