"""A stand-in OAuth server for the stand-in DSS: client credentials, and a key set whose key is made at start."""

import base64
import secrets
import time
import uuid
from urllib.parse import unquote_plus

import jwt
from aiohttp import web
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa


class StandInAuthority:
    """Gives any client that knows `client_secret` any scope. The client's id becomes the token's subject."""

    def __init__(self):
        self.url = ""
        self.client_secret = secrets.token_hex(16)
        self.token_lifetime_s = 3600
        self.token_requests = []
        """Of (client id, audience, scope)."""
        self.key_requests = 0
        self.oauth_away = False
        self.rotate_key()

    @property
    def token_url(self):
        return f"{self.url}/token"

    @property
    def jwks_url(self):
        return f"{self.url}/jwks.json"

    @property
    def public_key_pem(self):
        pem = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        return self.public_key.public_bytes(*pem).decode()

    @property
    def jwks(self):
        key = jwt.algorithms.RSAAlgorithm.to_jwk(self.public_key, as_dict=True)
        return {"keys": [{"kty": "RSA", "n": key["n"], "e": key["e"], "kid": self.key_id, "use": "sig"}]}

    def rotate_key(self):
        self._private_key = rsa.generate_private_key(65537, 2048)
        self.public_key = self._private_key.public_key()
        self.key_id = secrets.token_hex(4)

    def token(self, subject, scope, audience="127.0.0.1", lifetime_s=3600, algorithm="RS256", **changes):
        """A claim that `changes` sets to None is left out."""
        claims = {"iss": self.token_url, "sub": subject, "scope": scope, "aud": audience, "jti": str(uuid.uuid4())}
        claims |= {"exp": int(time.time() + lifetime_s)} | changes
        claims = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(claims, self._private_key, algorithm, {"kid": self.key_id})

    def headers(self, subject, scope, **options):
        return {"Authorization": f"Bearer {self.token(subject, scope, **options)}"}

    def oauth_routes(self):
        return [web.post("/token", self._issue_token), web.get("/jwks.json", self._list_keys)]

    async def _list_keys(self, _):
        self.key_requests += 1
        return web.Response(status=503) if self.oauth_away else web.json_response(self.jwks)

    async def _issue_token(self, request):
        if self.oauth_away:
            return web.Response(status=503)
        form = await request.post()
        client_id, secret = form.get("client_id"), form.get("client_secret")
        if (header := request.headers.get("Authorization", "")).startswith("Basic "):
            client_id, secret = map(unquote_plus, base64.b64decode(header[6:]).decode().split(":"))
        if not client_id or secret != self.client_secret:
            return web.json_response({"error": "invalid_client"}, status=401)
        if form.get("grant_type") != "client_credentials":
            return web.json_response({"error": "unsupported_grant_type"}, status=400)
        if not (form.get("scope") and form.get("audience")):
            return web.json_response({"error": "invalid_request"}, status=400)
        self.token_requests.append((client_id, form["audience"], form["scope"]))
        token = self.token(client_id, form["scope"], form["audience"], self.token_lifetime_s)
        return web.json_response({"access_token": token, "token_type": "Bearer", "expires_in": self.token_lifetime_s})
