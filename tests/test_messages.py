import pytest

from chirpflow.messages import redact


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://AKIA:wJalr/K7MDENG+x@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("s3://AKIA:/starts-with-slash@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("https://token@example.org/a.sgy", "https://example.org/a.sgy"),
        ("ftp://me:p@ss?@example.org:21/a", "ftp://example.org:21/a"),
        ("https://example.org/a.sgy?X-Amz-Signature=abc&x=1", "https://example.org/a.sgy"),
        ("https://example.org:8080?t=a@b", "https://example.org:8080"),
        ("https://example.org/a?abc: no such file", "https://example.org/a: no such file"),
        ("403, url='https://example.org/a?sig=abc'", "403, url='https://example.org/a'"),
        ("simplecache::s3://key:secret@bucket/a", "simplecache::s3://bucket/a"),
    ],
)
def test_credentials_and_queries_leave_urls(text, shown):
    assert redact(text) == shown


@pytest.mark.parametrize(
    "text",
    ["/data/me@lab/line?.sgy", "tcp://10.0.0.1:8786", "s3://bucket/run@2/a.zarr", "Did you mean 'fit'?"],
)
def test_other_text_is_untouched(text):
    assert redact(text) == text


def test_secrets_at_any_depth_of_storage_options_are_blanked():
    options = {"client_kwargs": {"aws_session_token": "TOKEN1", "region_name": "north"}, "anon": False}
    headers = {"headers": {"X-Api": "TOKEN12"}}
    assert redact("TOKEN1 and TOKEN12 in north", options, None, headers) == "*** and *** in north"
