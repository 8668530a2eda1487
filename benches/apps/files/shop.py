"""A Django site in one file, on the database of shop.sql. By Django's default, each request opens a connection."""

from django.conf import settings
from django.core.paginator import Paginator
from django.core.wsgi import get_wsgi_application
from django.db import models
from django.http import HttpRequest, JsonResponse
from django.urls import path

settings.configure(
    ALLOWED_HOSTS=["localhost"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "work.db", "OPTIONS": {"timeout": 60}}},
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    MIDDLEWARE=["django.middleware.security.SecurityMiddleware", "django.middleware.common.CommonMiddleware"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="only for the benchmark",
)
application = get_wsgi_application()


class Customer(models.Model):
    name = models.TextField()
    country = models.TextField()

    class Meta:
        app_label, db_table = "shop", "customer"


class Product(models.Model):
    title = models.TextField()
    category = models.TextField()
    cents = models.IntegerField()

    class Meta:
        app_label, db_table = "shop", "product"


class Purchase(models.Model):
    customer = models.ForeignKey(Customer, models.CASCADE)
    product = models.ForeignKey(Product, models.CASCADE)
    quantity = models.IntegerField()
    day = models.IntegerField()

    class Meta:
        app_label, db_table = "shop", "purchase"


class Review(models.Model):
    product = models.ForeignKey(Product, models.CASCADE)
    stars = models.IntegerField()
    body = models.TextField()

    class Meta:
        app_label, db_table = "shop", "review"


def customer(request: HttpRequest, number: int) -> JsonResponse:
    purchases = Customer.objects.get(pk=number).purchase_set.select_related("product").order_by("-day", "id")
    return JsonResponse({"purchases": [[each.day, each.product.title, each.quantity] for each in purchases]})


def category(request: HttpRequest, number: int) -> JsonResponse:
    page = Paginator(Product.objects.filter(category=f"Category {number}").order_by("cents", "id"), 25).get_page(2)
    return JsonResponse({"pages": page.paginator.num_pages, "products": [[each.title, each.cents] for each in page]})


def report(request: HttpRequest, day: int) -> JsonResponse:
    purchases = Purchase.objects.filter(day__range=(day, day + 13)).values_list("customer__country")
    sales = purchases.annotate(sales=models.Sum(models.F("quantity") * models.F("product__cents")))
    return JsonResponse(dict(sales.order_by("customer__country")))


def review(request: HttpRequest, number: int, product: int) -> JsonResponse:
    Review.objects.create(id=number, product=Product.objects.get(pk=product), stars=number % 5, body="Good. " * 40)
    return JsonResponse({"saved": number})


urlpatterns = [
    path("customer/<int:number>", customer),
    path("category/<int:number>", category),
    path("report/<int:day>", report),
    path("review/<int:number>/<int:product>", review),
]
