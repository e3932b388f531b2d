"""Records coming in from files."""

from metrology.formats.certificate_table import certificates_in
from metrology.formats.datafile import DataFile
from metrology.formats.reader import read_table
from metrology.lab.base import FilePath, LabBase
from metrology.workflow.importing import Imported
from metrology.workflow.importing.assets import import_assets
from metrology.workflow.importing.certificates import import_certificates


class ExchangeMethods(LabBase):
    def import_assets(self, file: FilePath) -> Imported:
        table = read_table(DataFile.at(file))
        with self._store.writing(self._actor) as tx:
            return import_assets(tx, table)

    def import_certificates(self, file: FilePath) -> Imported:
        certificates = certificates_in(read_table(DataFile.at(file)))
        with self._store.writing(self._actor) as tx:
            return import_certificates(tx, self._store, certificates)
