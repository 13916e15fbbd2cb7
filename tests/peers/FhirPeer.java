import ca.uhn.fhir.context.FhirContext;
import ca.uhn.fhir.context.support.DefaultProfileValidationSupport;
import ca.uhn.fhir.parser.StrictErrorHandler;
import ca.uhn.fhir.rest.client.interceptor.BearerTokenAuthInterceptor;
import ca.uhn.fhir.rest.gclient.TokenClientParam;
import ca.uhn.fhir.rest.server.exceptions.BaseServerResponseException;
import com.google.gson.Gson;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import org.hl7.fhir.common.hapi.validation.support.CommonCodeSystemsTerminologyService;
import org.hl7.fhir.common.hapi.validation.support.InMemoryTerminologyServerValidationSupport;
import org.hl7.fhir.common.hapi.validation.support.ValidationSupportChain;
import org.hl7.fhir.common.hapi.validation.validator.FhirInstanceValidator;
import org.hl7.fhir.r4.model.Bundle;
import org.hl7.fhir.r4.model.OperationOutcome;

/**
 * HAPI FHIR's validator (`validate FILE`) or client (`search BASE TOKEN BED...`). It prints JSON
 * Lines.
 */
public class FhirPeer {
  static final FhirContext CONTEXT = FhirContext.forR4();

  public static void main(String[] arguments) throws Exception {
    if (arguments[0].equals("validate")) {
      validate(Files.readAllLines(Path.of(arguments[1])));
    } else {
      search(arguments[1], arguments[2], Arrays.asList(arguments).subList(3, arguments.length));
    }
  }

  /** With the definitions in the jars alone: no terminology server, and no package is fetched. */
  static void validate(List<String> resources) {
    var definitions =
        new ValidationSupportChain(
            new DefaultProfileValidationSupport(CONTEXT),
            new InMemoryTerminologyServerValidationSupport(CONTEXT),
            new CommonCodeSystemsTerminologyService(CONTEXT));
    var validator = CONTEXT.newValidator();
    validator.registerValidatorModule(new FhirInstanceValidator(definitions));
    for (String resource : resources) {
      var found = new ArrayList<List<String>>();
      for (var message : validator.validateWithResult(resource).getMessages()) {
        found.add(List.of(message.getSeverity().getCode(), message.getMessage()));
      }
      print(found);
    }
  }

  /** The client reads the CapabilityStatement before its first search. */
  static void search(String base, String token, List<String> beds) {
    CONTEXT.setParserErrorHandler(new StrictErrorHandler());
    CONTEXT.getRestfulClientFactory().setSocketTimeout(60_000);
    var client = CONTEXT.newRestfulGenericClient(base);
    client.registerInterceptor(new BearerTokenAuthInterceptor(token));
    var search = client.search().forResource("Observation");
    search.where(new TokenClientParam("bed").exactly().codes(beds));
    var page = search.count(5).returnBundle(Bundle.class).execute();
    while (true) {
      print(page.getEntry().stream().map(entry -> entry.getResource().getIdPart()).toList());
      if (page.getLink(Bundle.LINK_NEXT) == null) {
        break;
      }
      page = client.loadPage().next(page).execute();
    }
    try {
      client.read().resource("Patient").withId("1").execute();
    } catch (BaseServerResponseException error) {
      var issue = ((OperationOutcome) error.getOperationOutcome()).getIssueFirstRep();
      print(Map.of("status", error.getStatusCode(), "code", issue.getCode().toCode()));
    }
  }

  static void print(Object value) {
    System.out.println(new Gson().toJson(value));
  }
}
