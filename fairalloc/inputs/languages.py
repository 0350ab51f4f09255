"""Put the names of columns, and statuses, into English, so that one set of patterns knows them.

The words are German, French, Spanish, Portuguese, Italian, Dutch, Indonesian, Russian and Chinese.
"""

import unicodedata
from functools import lru_cache

from fairalloc.inputs.roles import plain_name

# Each English word, and then what is put into it. Accents and case don't matter.
_NAMES = {
    "": "de del du da do di la der des ht ttc netto brutto dibuat",
    "id": "id n no nr nummer numéro code código codice cod kode nomor référence referencia "
    "referensi ref cpf номер код 号 编号 编码",
    "customer": "kunde kunden käufer client cliente acheteur comprador klant pelanggan pembeli "
    "клиент клиента покупатель покупателя 买家 客户",
    "user": "benutzer utilisateur usuario utente pengguna пользователя 用户",
    "username": "username 会员名",
    "email": "email mail correo",
    "product": "artikel produkt article produit producto artículo produto articolo prodotto "
    "product produk barang товар товара 商品 产品",
    "sku": "sku артикул",
    "name": "name nom nombre nome naam nama название 名称 标题",
    "description": "bezeichnung désignation libellé descripción descrição descrizione omschrijving "
    "наименование",
    "category": "kategorie catégorie categoría categorie kategori категория 类目",
    "order": "bestell bestellung auftrag auftrags rechnungs commande pedido ordine order bestel "
    "pesanan заказ заказа 订单 下单",
    "purchase": "kauf achat vente compra venta venda acquisto покупки",
    "payment": "zahlung zahlungs paiement pago pagamento betaal pembayaran оплаты 支付",
    "date": "datum date fecha data tanggal waktu дата 日期 时间",
    "quantity": "menge anzahl quantité qté cantidad quantidade qtd quantità aantal jumlah "
    "количество колво 数量",
    "unit": "einzel stück unitaire unitario stuks satuan 单",
    "price": "preis prix precio preço prezzo prijs harga цена 价 价格",
    "total": "gesamt total totale totaal 总",
    "amount": "betrag umsatz montant importe importo valor bedrag сумма 金额",
    "status": "status statut état estado situação stato статус 状态",
    "currency": "währung devise moneda moeda valuta валюта",
}
_STATUSES = {
    "cancelled": "storniert storno annulé annulée cancelado cancelada anulado anulada annullato "
    "geannuleerd batal dibatalkan отменён отменено отмена 交易关闭 已取消",
    "refunded": "erstattet remboursé remboursée reembolsado estornado rimborsato terugbetaald "
    "退款成功 已退款",
    "returned": "retoure retourné retournée devuelto devolvido reso geretourneerd dikembalikan "
    "возврат",
    "rejected": "abgelehnt fehlgeschlagen refusé refusée échoué échouée rechazado fallido recusado "
    "rifiutato fallito mislukt",
    "unpaid": "unbezahlt zahlung-ausstehend en-attente en-attente-de-paiement pendiente pendente "
    "pendiente-de-pago aguardando-pagamento in-attesa-di-pagamento wachtend-op-betaling "
    "belum-bayar не-оплачен ожидает-оплаты 待付款 等待买家付款",
    "paid": "bezahlt payé payée pagado pago pagato betaald оплачен 已付款",
    "shipped": "versendet versandt expédié expédiée enviado spedito verzonden dikirim отправлен "
    "已发货",
    "completed": "abgeschlossen zugestellt livré livrée terminé terminée entregado completado "
    "entregue concluído consegnato completato afgerond selesai доставлен выполнен 交易成功 已完成",
    "partly": "teilweise partiellement parcialmente parzialmente gedeeltelijk частично",
    "not": "nicht não niet tidak не",
}


def _bare(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", plain_name(text))))


def _by_word(table: dict[str, str]) -> dict[str, str]:
    return {_bare(word): english for english, words in table.items() for word in words.split()}


_NAME_WORDS, _STATUS_WORDS = _by_word(_NAMES), _by_word(_STATUSES)


def english_names(column: str) -> set[str]:
    """Return a plain name in English, with its words in both orders, if all of them are known."""
    words = list(dict.fromkeys(_split(_bare(column)[:60]) or ()))
    return {"".join(words), "".join(words[::-1])} - {""}


@lru_cache(maxsize=1 << 14)
def _split(text: str) -> tuple[str, ...] | None:
    """Compounds have no spaces, so the longest word that leaves a known rest comes first."""
    for end in range(len(text), 0, -1):
        if text[:end] in _NAME_WORDS and (rest := _split(text[end:])) is not None:
            return _NAME_WORDS[text[:end]], *rest
    return None if text else ()


def english_status(words: list[str]) -> str:
    """Translate a status as a whole, or else those of its words that are known."""
    whole = _STATUS_WORDS.get(_bare("".join(words)))
    return whole or " ".join(_STATUS_WORDS.get(_bare(word), word) for word in words)
