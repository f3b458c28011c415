"""The words that files use for columns and months, in the languages of the larger markets."""
# ruff: noqa: RUF001

import functools
import re
import unicodedata


@functools.lru_cache(maxsize=4096)
def split(name: str) -> tuple[str, ...]:
    """The words of a name, without case, accents or punctuation."""
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    bare = "".join(letter for letter in spaced if not unicodedata.combining(letter))
    return tuple(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", bare)))


def plain(name: str) -> str:
    """Normalise a name for comparison, by joining its words without case, accents or spaces."""
    return "".join(split(name))


# The spellings that help to detect an encoding. `_set` adds every word below, with its accents.
_SPELLINGS = {*"年月日円元년월일원", "始値", "高値", "安値", "銘柄", "株価", "価額", "平均", "為替"}
_SPELLINGS |= {"データ", "コード", "レート", "开盘", "開盤", "最高", "最低", "代码", "시가", "고가"}


def _set(text: str) -> frozenset[str]:
    _SPELLINGS.update(text.split())
    return frozenset(map(plain, text.split()))


DATE = _set(
    "date dates datetime timestamp time day month year period epoch unix unixtime ts dt datum zeit"
    " tag fecha data dato dag jour päivä päivämäärä dátum tarih tanggal ngày дата время ημερομηνία"
    " 日付 日時 年月日 日期 时间 時間 날짜 일자 تاريخ תאריך tradedate opentime closetime yyyymmdd"
    " dtyyyymmdd"
)
# If a table also has a column named in `DATE`, these date something else, such as a balance sheet.
DATABASE_DATE = _set("datadate trddt dlycaldt")
DATE |= DATABASE_DATE
CLOCK = _set(
    "time zeit uhrzeit hora heure ora tijd czas saat время 時刻 时间 時間 시간 hhmm hhmmss"
)
YEAR_MONTH_DAY = (
    _set("year yr yyyy jahr année año ano anno"),
    _set("month mo mm monat mois mes mese"),
    _set("day dd tag jour día giorno"),
)
CLOSE = _set(
    "close closing schluss schlusskurs clôture fermeture cierre chiusura fechamento fecho slot"
    " slotkoers zamknięcie slutkurs stängning sluttkurs lukkekurs päätöskurssi kapanış záró závěr"
    " penutupan закрытие закрытия κλείσιμο 終値 收盘 收盘价 收盤 收盤價 종가 إغلاق סגירה"
)
ADJUSTED = _set(
    "adj adjusted bereinigt bereinigter angepasst angepasster ajusté ajustée ajustado aggiustata"
    " rettificata aangepast aangepaste skorygowane justerad скорр"
)
ADJUSTED_CLOSE = _set("adjclose adjustedclose closeadj adjusted 調整後終値 复权收盘价 수정종가")
LAST = _set(
    "last pxlast lasttrade settle settlement zuletzt letzter dernier último laatste ostatnio"
)
PRICE = _set(
    "price prices kurs preis cours prix precio preço prezzo koers prijs cena pris hinta fiyat harga"
    " nav цена курс τιμή 価格 价格 價格 가격"
)
VOLUME = _set(
    "volume vol tickvol volumen volumi wolumen umsatz hacim объем 出来高 成交量 거래량 turnover"
)
RETURN = _set(
    "return returns ret logret logreturn rendite rendement rendimiento rendimento retorno change"
)
OTHER = _set(
    "open high low bid ask prev previous prior eröffnung hoch tief ouverture apertura abertura"
    " máximo mínimo anterior vortag veille diff pct chg var factor ticker symbol"
)
IDENTIFIER = _set(
    "ticker symbol tic permno gvkey cusip isin sedol ric stkcd secid tscode security 证券代码"
    " 股票代码 銘柄コード 종목코드"
)
SUMMARY = _set(
    "total totals subtotal sum mean average avg median min max minimum maximum count std stdev"
    " summe gesamt mittelwert somme moyenne suma promedio totale totaal razem итого 合計 合计 합계"
)
WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag"
    " freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes"
    " miercoles jueves viernes sabado domingo"
)
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari styczeń stycznia ocak январь"
    " января",
    "february februar février febrero febbraio fevereiro februari luty lutego şubat февраль"
    " февраля",
    "march märz mrz mars marzo março maart mrt marts marzec marca mart марта",
    "april avril abril aprile kwiecień kwietnia nisan апрель апреля",
    "may mai mayo maggio maio mei maj maja mayıs май мая",
    "june juni juin junio giugno junho czerwiec czerwca haziran июнь июня",
    "july juli juillet julio luglio julho lipiec lipca temmuz июль июля",
    "august août agosto augustus augusti sierpień sierpnia ağustos августа",
    "september septembre septiembre settembre setembro wrzesień września eylül сентябрь сентября",
    "october oktober octobre octubre ottobre outubro październik października ekim октябрь октября",
    "november novembre noviembre novembro listopad listopada kasım ноябрь ноября",
    "december dezember décembre diciembre dicembre dezembro desember grudzień grudnia aralık"
    " декабрь декабря",
)
_MONTH_NAMES = [_set(names) for names in _MONTHS]
NAMES = DATE | CLOCK | CLOSE | ADJUSTED_CLOSE | LAST | PRICE | VOLUME | RETURN | OTHER


@functools.lru_cache(maxsize=1024)
def month(word: str) -> int | None:
    """Return the number of the only month whose name starts with these three or more letters."""
    start = plain(word)
    found = [
        i for i, names in enumerate(_MONTH_NAMES, 1) if any(n.startswith(start) for n in names)
    ]
    return found[0] if len(found) == 1 and len(start) >= 3 else None


def is_weekday(word: str) -> bool:
    """Whether a word starts the name of a day of the week."""
    return len(word) >= 2 and f" {plain(word)}" in f" {WEEKDAYS}"


def known_letters(word: str) -> int:
    """Count the letters of `word` that match known headings or month names, accents included."""
    word = word.lower()
    short = month(word) is not None and any(known.startswith(word) for known in _SPELLINGS)
    if word in _SPELLINGS or short:
        return len(word)
    # Chinese, Japanese and Korean headings join their words without spaces.
    return sum(len(k) for k in _SPELLINGS if len(k) > 1 and k >= "\u3040" and k in word)


def has(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether a name, or one of its words, is in a vocabulary."""
    return plain(name) in vocabulary or not vocabulary.isdisjoint(split(name))
