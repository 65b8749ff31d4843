"""What the words in headers mean, in the languages of Europe's utilities."""

import re
import unicodedata
from functools import cached_property, lru_cache

_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "+": " plus ", "€": " eur "})


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Lower-case words without accents or punctuation. The signs of `A+` and `- Price` become words."""
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text[:300])
    text = re.sub(r"^\s*-(?=\s*[^\W\d])|(?<=\b[APE])\s?-(?!\w)|\(-\)|\s-(?=\s*([(\[]|$))", " minus ", text)
    letters = unicodedata.normalize("NFKD", text.casefold()).translate(_LETTERS)
    return " ".join(re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c))))


def squeeze(text: str) -> str:
    """A name regardless of case, spacing and punctuation."""
    return fold(text).replace(" ", "")


class Words:
    """Folded words, separated by spaces. `*` stands for any letters, `_` for a space; the rest is a regex."""

    def __init__(self, words: str) -> None:
        self._words = words

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        choices = "|".join(self._words.split()).replace("*", r"\w*").replace("_", " ")
        return re.compile(rf"\b(?:{choices})\b")

    def within(self, text: str) -> bool:
        return self._pattern.search(fold(text)) is not None

    def are(self, text: str) -> bool:
        return self._pattern.fullmatch(fold(text)) is not None

    def among(self, text: str) -> list[str]:
        """Those that the text has."""
        return [found[0] for found in self._pattern.finditer(fold(text))]


TIME = Words(
    """*time* *date* *datum* day dag tag jour giorno dia data dato fecha *zeit* *tijd* *tid tidpunkt tidspunkt *aika
    horodat* period* interval* mtu utc epoch unix ts czas cas ido* paiva* pvm kuupaev laiks laikas last_changed start*
    end from yyyymmdd* дата время час ημερομηνια"""
)
HOUR = Words("hours? hr he hh? uur stunde heure hora ora time timme tunti godz* hodina tund valanda ωρα час")
DATE_PARTS = (
    Words("year yyyy jaar jahr annee an+o ar vuosi rok"),
    Words("month maand monat mois mes mese manad maned kuukausi miesiac mesic"),
    Words("day dag tag jour dia giorno paiva dzien den"),
)
MINUTE = Words("minutes? minuut minuto")
PERIOD = Words("period* interval* isp ptu pte quarter* kwartier viertelstunde cuarto slot position okres")
START = Words(
    """start* begin* ^du ^de_heure from van vanaf von ab debut inicio inizio dal dalle desde fra fran od alku* alkaa
    algus pocz* zacatek kezd* inceput nuo от начало απο"""
)
END = Words(
    """^au ^a_heure end ends ending ended end(time|date|zeit*|datum|e) until till? to tot eind* bis fin fim fine final
    hasta ate$ alle$ slut* do$ loppu* paatty* lopp koniec konec veg vege sfarsit iki до край εως"""
)
ISSUED = Words("issued* issue_time run_time model_run init* reference_time forecast_made published*")
STATUS = Words("*status* *statut* estado stato state quality kwaliteit qualit* kvalit* laatu valid* metodo* flag*")
TOTAL_ROW = Words(
    """*total* totaal totaux *summe sum som summa suma somma soma gesamt* average mean gemiddeld* moyenne media
    mittelwert min* max* razem celkem yhteensa i_alt osszesen общо"""
)

REVISED = Words(
    """version* revisi* estim* *schatz* *schat measured gemessen gemeten mesur* actual correct* corrig* korrig*
    *korrektur* ersatz* substitut* provis* prelim* vorlaufig* voorlopig* final* definit* original* updated*
    valid*"""
)
"""What sets a corrected row apart from the one that it replaces."""

_CONNECTION = """connection(_?(id|no|nr|number|name|code))?
    (code_)?ean(_?(code|id|nr))? (identifiant_|id_)?(prm|pdl) mpan mprn cups cpe (codice_|kod_)?pod ppe gsrn
    malo(_id)? marktlokation* messlokation* za?e?hlpunkt* metering_?point(_?id)?
    (ma+lepunkt*|anlaggning*|mittauspiste*|kayttopaik*)(_(id|nr|tunnus))? aansluiting*"""
CONNECTION = Words(_CONNECTION)
"""What grid operators call a home, and inverters do not."""
HOME = Words(
    f"(home|house|household|site|customer|client)(_?(id|no|nr|number|name|code))? woning haushalt {_CONNECTION}"
)
METER = Words(
    """meter(_?(id|no|nr|number|serial|serial_number))? meternummer serial(_number)? za?e?hler(nummer|_nr)? compteur
    contador contatore matricola licznik id"""
)
DEVICE = Words("(device|asset|entity|gerat|apparaat|appareil|dispositivo)(_?(id|name))? id serial(_number)?")
REGISTER = Words("*register* registre registro *tarif* obis* direction richting richtung sens channel kanal rodzaj")
SEQUENCE = Words("sequence")
CURRENCY = Words("currency wahrung valuta devise moneda")
UNIT = Words("units? unit_of_measure* uom eenheid *einheit unite unidad* unita enhe[dt] yksikko* jedn* egyseg")

TARIFF = Words(
    """(laag|hoog|dal|normaal|dag|nacht|tag|hoch|nieder)_?tarie?f* off_peak
    [tfp]?[1-6] tarie?f*_?[1-6] [12]_8_[1-6] low high normal day night peak offpeak shoulder dal* piek* laag hoog
    normaal* dag nacht* tag ht nt vt h[pc]([hbe]|j[bwr])? pleines? creuses? jour nuit punta
    llano valle vazio ponta cheias? natt? paiva yo dzien* noc*"""
)
PHASE = Words("l[123] (phase|fase)_?[123abc]")
COUNTER = Words(
    """*meterstand* *hlerstand* stand counter* cumul* kumul* acumul* index indice lifetime register_read*
    meter_reading* [12]_8_[0-6] *arstallning *lerstand lukema stan_licznika lectura leitura lettura today"""
)
BILLED = Words("registad[oa] billed")
"""Of two measurements of one flow, the one that is settled."""
IMBALANCE = Words("imbalance* onbalans* ausgleichsenergie* rebap ubalan[cs]* obalans* desequilibre* desvio* sbilanc*")
"""Of several balancing prices, the one that is settled at."""
ONE_WAY = Words("up down upward* downward* op af upp ned opp ylos alas hausse baisse subir bajar")
WHOLE = Words("*total* totaal* gesamt* overall whole summe sum samlet yhteensa razem celkem g_01")
SHARE = Words(
    """rest restnetz* restbezug* restverbr* restuber* restueber* resteinsp* restant* resterend* residu* remain*
    *gemeinschaft* communit* communaut* comunit* comunid* *gemeenschap* collecti* colectiv* shared sharing gedeeld*
    partag* condivis* compartid* eigendeckung alloprod* davon of_which waarvan dont p_01"""
)
"""A part of a metered flow, such as what an energy community supplied, or left for the supplier."""
OTHER_UTILITY = Words("(gas+|gaz|gaas|kaasu|erdgas|water|wasser|eau|agua|fernwarme)(_?(verbr|consum|usage)*)?")
RESOLUTION = Words(
    """(quarter_|half_)?hour(ly|s)? daily days? monthly months? \\d+_?min* (viertel)?stunde* tag(e|eswerte)? monat* uur
    kwartier* dag maand* horaire* quotidien* mensuel*"""
)
OWN_USE = Words("self_?consum* eigenverbr* direktverbr* eigen_?verbruik autocons* batter*")

_PRICE = """*price* *preis* *prijs* *prijzen prix precio* preco* prezz* *pris *priser *hinta hind cena ceny kaina pret
    pun spot day_ahead цена τιμη"""
_NOT_ENERGY = f"""{_PRICE} gas* gaz water wasser eau agua m3 *reactiv* *reativ* *reattiv* *reaktiv* blind* biern*
    jalov* indu[ck]?tiv* capacitiv* capacitief inductief k?varh? k?vah? cost* kost* cout* eur bedrag betrag import[eo]
    montant max* (?<!\\d_)min minim* volt* spann* tension amp* freq* temp temperat* *lampotila co2 batter* soc
    self_?consum* eigenverbr* autocons* forecast* standing_charge factor g_0[23]"""
_WEATHER_EXTRAS = """dew* taupunkt* dauw* rosee rocio rugiada orvalho dag+punkt* dug+punkt* kastepiste* apparent feels*
    gefuhl* gevoel* ressenti* *chill wet_bulb soil* *boden* bodem* sol suelo suolo water* wasser* max* min minim* gust*
    *boe *boen *spitze *stoot *stoten rafale* racha* raffic* *puuska* direction direccion direzione *richting
    *richtung *riktning *retning *suunta direct* direkt* diffus* difus* dni dhi long_?wave langwell* gegenstrahlung
    net_radia* reflect* uv"""

# The first role whose words occur wins; None marks a column that is about something else.
ROLES: dict[str, tuple[tuple[str | None, Words], ...]] = {
    "meters": (
        ("hot_water_kw", Words("hot_water dhw warmwasser tapwater")),
        (None, Words(_NOT_ENERGY)),
        (
            "export_kw",
            Words(
                """export* *einspeis* eingespeist* ruckliefer* rueckliefer* ruckspeis* *uberschuss* terug* inje[ck]*
                invoeding return* feed_?in fed_in to_(the_)?grid received sold surplus vertid* excedent* immess*
                immission* odda* dodavk* pretok* inmat* innmat* salg solgt myynti verkkoon *syotto *taplal* predan*
                livrat* vorku antud [ape]_minus minus_[ape] 2_(8|9|29)_\\d as_kwh отдадена εγχυση"""
            ),
        ),
        (
            "import_kw",
            Words(
                """import(?!an)* *bezug* bezogen* afname* offtake levering* geleverd* delivered from_(the_)?grid
                purchase[sd]? bought soutir* prelev* preliev* pobor pobran* odber* uttag* uttak kob kop kjop osto
                verkosta vetelez* odjem prejet* vorgust grid_consum* [ape]_plus plus_[ape] 1_(8|9|29)_\\d ae_kwh"""
            ),
        ),
        ("pv_kw", Words("pv* solar* solaire zon zonne* photovolt* fotovolt* fotowolt* solcell* aurinko* inverter")),
        (
            "production",
            Words(
                """^prod$ produ(?![ck]ts?\\b)[ckzt]* prodott* generat* generaci* generad* geracao *erzeug* ertrag
                yield opwek* opgewekt tuotanto vyrob* termel* toot*"""
            ),
        ),
        ("load_kw", Words("load(?!_(profile|curve)) house_consum* home_consum* hausverbrauch")),
        ("net", Words("net netto nett[ae] saldo grid")),
        (
            "consumption",
            Words(
                """^cons$ consum* consomm* *verbruik* *verbrauch* usage used demand *forbru[gk]* *forbrukning*
                *kulutus zuzyci* spotreb* fogyaszt* poraba potrosnja tarbi* paterin* suvarto* lastgang load
                потреблени* консумаци* καταναλωσ*"""
            ),
        ),
    ),
    "day_ahead_prices": (
        (None, Words("intraday volume* imbalance vat btw mwst incl* inkl* tax* brutto gross ttc")),
        ("price_eur_mwh", Words(_PRICE)),
    ),
    "imbalance_prices": (
        (None, Words("component scarcity incentive neutrality volume* day_ahead spot marginal alpha")),
        ("long_eur_mwh", Words("long plus positi* pos surplus excess overschot invoeden uberdeck* a04")),
        ("short_eur_mwh", Words("short shortage minus negati* neg deficit tekort afnemen unterdeck* a05")),
        ("price_eur_mwh", Words(_PRICE + " rebap")),
    ),
    "weather": (
        (None, Words(_WEATHER_EXTRAS + " low mid high")),
        ("temperature_c", Words("temp *temperat* t2m *lampotila teplota homerseklet")),
        ("cloud_cover_pct", Words("cloud* bewolk* bedeckung* nebulos* nubos* nuvol* skyd* moln* zachmurz* oblacnost")),
        ("ghi_w_m2", Words("ghi *radia* irragg* *strahlung *straling *stralning rayonnement shortwave")),
        ("wind_speed_ms", Words("wind* vent vento viento vind* tuul* wiatr* vitr vetru")),
    ),
    "telemetry": (
        (None, Words("max* min minim* setpoint set_point target capacity rated")),
        ("stored_kwh", Words("stored soc soe state_of_(charge|energy) level remaining ladestand ladezustand")),
        ("temperature_c", Words("temp *temperat*")),
        ("power_kw", Words("power *leistung vermogen puissance poten[cz]* effekt teho moc vykon")),
    ),
}
VALUE = Words(
    """values? *wert werte waarde valeur* valor* varde v(ae)?rdi arvo wartosc hodnota ertek volum* quantity amount
    *menge hoeveelheid m(ae|e|a)ngde? maara kvantum energ* electricit* elektri* stroom strom power *leistung vermogen
    puissance poten[cz]* reading* *meterstand* *hlerstand* counter index"""
)
"""A column of readings that does not say of what."""

MONTHS = tuple(
    Words(words)
    for words in (
        "jan* ene* gen* sty* led* tammi* jaan* ian*",
        "feb* fev* lut* unor* helmi* veebr*",
        "mar(?!ras)* mrt mrz maer* maart brez* maalis*",
        "apr* avr* abr* kwi* dub* huhti*",
        "may* mai* mei maj* mag* kvet* touko*",
        "jun* juin giu* cze* cerven cervna kesa* juun* iun*",
        "jul* juil* lug* lip* cervenec cervence heina* juul* iul*",
        "aug* aou* ago* sie* srp* elo*",
        "sep* set* wrz* zari syys* szept*",
        "oct* okt* ott* out* paz* rij* loka*",
        "nov* lis* marras* noi*",
        "dec* dez* dic* des* gru* pros* joulu* dets*",
    )
)
WEEKDAY = Words(
    """mon? tue* wed* thu* fri? sat? sun? *day *tag *dag di mi do fr sa so ma wo vr za zo man tirs? ons tors? fre lor
    son lun* mar mardi martes martedi mer* jeu* ven* sam* dim* mie* jue* vie* sab* dom* gio*"""
)
DATE_FILLER = Words("de of the st nd rd th er at om um a kl klo r t")


def role(kind: str, text: str) -> tuple[bool, str | None]:
    """Whether the text has a known word, and the role of the first."""
    return next(((True, name) for name, words in ROLES.get(kind, ()) if words.within(text)), (False, None))


def known_words(text: str) -> int:
    """How many of the text's words mean something here."""
    lists = [TIME, HOUR, START, END, VALUE, HOME, *(words for roles in ROLES.values() for _, words in roles)]
    return sum(any(words.are(word) for words in lists) for word in set(fold(text).split()))
