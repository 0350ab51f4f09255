"""Replacing a file on Hadoop file systems that are less obliging than a disk or HDFS."""

import pytest

from fairalloc.engine.storage import open_storage
from fairalloc.runs.run import open_run
from fairalloc.runs.upkeep import rollback
from tests.runs.small import publish, served

pytestmark = pytest.mark.spark

# A local folder whose rename won't overwrite, and whose files appear on closing, as objects do.
# A hidden file in the folder chooses a fault.
SOURCE = """
import java.io.*;
import org.apache.hadoop.fs.*;

public class Stubborn extends RawLocalFileSystem {
    java.net.URI uri;

    public void initialize(java.net.URI uri, org.apache.hadoop.conf.Configuration conf)
            throws IOException {
        super.initialize(uri, conf);
        this.uri = uri;
    }

    public java.net.URI getUri() { return uri == null ? super.getUri() : uri; }

    boolean asked(Path path, String fault) {
        return new File(pathToFile(path).getParentFile(), "." + fault).exists();
    }

    public boolean rename(Path source, Path target) throws IOException {
        if (exists(target)) {
            if (asked(target, "throws")) throw new FileAlreadyExistsException("it is there");
            return false;
        }
        if (asked(target, "fails") && source.getName().endsWith(".tmp")) {
            throw new IOException("lost the connection");
        }
        return super.rename(source, target);
    }

    public FSDataOutputStream create(Path path, boolean overwrite) throws IOException {
        Upload upload = asked(path, "aborts") ? new AbortableUpload() : new Upload();
        upload.file = pathToFile(path);
        upload.cut = asked(path, "cuts");
        return new FSDataOutputStream(upload, null);
    }

    public static class Upload extends OutputStream {
        ByteArrayOutputStream held = new ByteArrayOutputStream();
        File file;
        boolean cut;

        public void write(int one) throws IOException {
            if (cut && held.size() == 2) throw new IOException("lost the connection");
            held.write(one);
        }

        public void close() throws IOException {
            OutputStream out = new FileOutputStream(file);
            held.writeTo(out);
            out.close();
        }
    }

    public static class AbortableUpload extends Upload implements Abortable {
        public Abortable.AbortableResult abort() {
            new File(file.getParentFile(), ".aborts").delete();
            return null;
        }
    }
}
"""


@pytest.fixture(scope="module")
def stubborn(spark):
    """Open a folder under a scheme that has no AbstractFileSystem, or under an object store's."""
    jvm = spark._jvm
    compiler = jvm.org.codehaus.janino.SimpleCompiler()
    compiler.cook(SOURCE)
    conf = jvm.org.apache.hadoop.conf.Configuration()
    conf.setClassLoader(compiler.getClassLoader())
    systems = []
    for scheme in "stubborn", "cosn":  # Hadoop caches each client, so the session finds it too
        conf.set(f"fs.{scheme}.impl", "Stubborn")
        uri = jvm.java.net.URI(f"{scheme}:///")
        systems.append(jvm.org.apache.hadoop.fs.FileSystem.get(uri, conf))
    yield lambda folder, scheme="stubborn": open_storage(f"{scheme}://{folder}", spark)
    for system in systems:
        system.close()


@pytest.mark.parametrize("refusal", [".returns", ".throws"])
def test_a_second_night_is_published_where_no_rename_overwrites(stubborn, tmp_path, refusal):
    (tmp_path / refusal).touch()
    publish(tmp_path, 1)
    second = publish(stubborn(tmp_path), 2).run_id
    assert served(tmp_path)["run_id"] == second
    assert {path.name for path in tmp_path.iterdir()} == {refusal, "latest.json", "runs"}


def test_a_swap_that_fails_half_way_puts_the_old_file_back(stubborn, tmp_path):
    (tmp_path / "latest.json").write_text("old")
    (tmp_path / ".fails").touch()
    with pytest.raises(OSError, match="lost the connection"):
        stubborn(tmp_path).write("latest.json", b"new")
    files = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert files == {"latest.json": "old", ".fails": ""}


def test_a_job_killed_between_the_renames_leaves_its_readers_a_run(stubborn, tmp_path):
    run_id = publish(tmp_path).run_id
    (tmp_path / "latest.json").rename(tmp_path / ".latest.json.old")
    for storage in stubborn(tmp_path), open_storage(tmp_path):
        assert open_run(storage).manifest["run_id"] == run_id
    rollback(stubborn(tmp_path), run_id)
    assert served(tmp_path)["run_id"] == run_id


@pytest.mark.parametrize("scheme", ["cosn", "stubborn"])
@pytest.mark.parametrize("abortable", [True, False])
def test_a_write_that_fails_publishes_nothing(stubborn, tmp_path, scheme, abortable):
    storage = stubborn(tmp_path, scheme)
    storage.write("latest.json", b"old")
    for fault in [".cuts"] + [".aborts"] * abortable:
        (tmp_path / fault).touch()
    with pytest.raises(OSError, match="lost the connection"):
        storage.write("latest.json", b"new")
    assert (tmp_path / "latest.json").read_text() == "old"
    if scheme == "cosn":
        assert not (tmp_path / ".aborts").exists(), "the upload was not aborted"
